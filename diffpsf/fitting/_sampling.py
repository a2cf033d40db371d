"""Choosing the method's sampling for a fit, whose pupil is not known beforehand."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..methods._base import Method
from ..methods._probe import SamplingWarning
from ..optics._grid import Grid
from ._free import Optics

_ROOM = (0.05, 0.1, 0.2, 0.4, 0.8)
_SLACK = 1.08
"""Default sampling is far more exact than any bead needs, so a little less will do."""


def build_model(method: Callable[..., Method], optics: Optics, canvas: Grid) -> Method:
    """A model on `canvas` that holds these optics and others near them.

    Its sampling is one of a few steps, not the pupil's own, so that fits share compiled programs.
    """
    scope, pupil = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), optics)
    needed = _unaliased(method, (scope, pupil), canvas, 0.0)
    blank = eqx.tree_at(lambda p: (p.zernike, p.amplitude), pupil, replace_fn=np.zeros_like)
    for room in _ROOM if pupil.modes else ():
        model = _unaliased(method, (scope, blank), canvas, room)
        if _covers(model, needed):
            return model.replace(pupil=pupil)
    return needed


def still_resolves(model: Method, method: Callable[..., Method], optics: Optics) -> bool:
    """Whether the model's sampling is enough for the optics that the fit has reached."""
    return _covers(model, _unaliased(method, optics, model.grid, 0.0))


def _unaliased(method: Callable[..., Method], optics: Optics, canvas: Grid, room: float) -> Method:
    """The method at its own sampling or, if that draws a warning, at the first that does not."""
    for options in ({}, {"oversample": 1.5}, {"oversample": 2.0}):
        with warnings.catch_warnings():
            warnings.simplefilter("error", SamplingWarning)
            try:
                return method(optics[0], canvas, optics[1], max_aberration=room, **options)
            except SamplingWarning:
                continue
    return method(optics[0], canvas, optics[1], max_aberration=room, oversample=3.0)


def _covers(model: Method, needed: Method) -> bool:
    have, want = (jax.tree.leaves(m.sampling) for m in (model, needed))
    return len(have) == len(want) and all(
        isinstance(a, bool) or _SLACK * a >= b for a, b in zip(have, want, strict=True)
    )
