"""Right derivatives for methods whose fixed samples do not follow the pupil's edges.

When a critical angle or a mask's step moves across fixed samples, the sum over them changes in
jumps and spikes. Its value stays close to the integral's, but its slope is zero or noise. So the
slope by whatever can move an edge comes from rings, which move with it.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array

from ..optics._microscope import Microscope
from ..optics._pupil import Pupil

Rule = Callable[[Microscope, Pupil], Array]


def with_slopes_of(exact: Rule, sampled: Rule, scope: Microscope, pupil: Pupil) -> Array:
    """`sampled(scope, pupil)`, with the derivatives of `exact` by the microscope and the masks."""
    return _plus_slopes(exact, sampled(*_edges_held(scope, pupil)), scope, pupil)


def _edges_held(scope: Microscope, pupil: Pupil) -> tuple[Microscope, Pupil]:
    if jax.tree.leaves(pupil.masks):
        pupil = eqx.tree_at(lambda p: p.masks, pupil, replace_fn=jax.lax.stop_gradient)
    return jax.lax.stop_gradient(scope), pupil


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _plus_slopes(exact: Rule, value: Array, scope: Microscope, pupil: Pupil) -> Array:
    return value


@_plus_slopes.defjvp
def _plus_slopes_jvp(exact: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def zero(scope: Microscope, pupil: Pupil) -> Array:
        # As a difference it has the mixed derivatives too, which a Cramér-Rao bound's gradient needs.
        return exact(scope, pupil) - exact(*_edges_held(scope, pupil))

    return _plus_slopes(exact, *primals), tangents[0] + jax.jvp(zero, primals[1:], tangents[1:])[1]
