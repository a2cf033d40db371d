"""Quadrature over the pupil on Gauss-Legendre rings in θ, with equally spaced azimuths φ.

P is the pupil field at s = n sin θ (cos φ, sin φ), and the pupil ends at |s| = `scope.rim`. P is not
smooth at the critical angle of each refractive index in `scope.indices` (the layers' and the sample's),
nor where a mask jumps, at the fractions `pupil.steps` of the NA. Those edges split it into panels.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..numerics._arrays import abs2, array_namespace, checkpoint, contract
from ..numerics._quadrature import chebyshev_nodes, cluster_at_ends, gauss_legendre
from ..optics._field import pupil_field
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ..optics._stratified import layer_normal

_PerNode = Float[Array | np.ndarray, "ring #azimuth"]
_OfOptics = Callable[[Microscope, Pupil], Array]
_Inputs = tuple[Array, Microscope, Pupil]


class Panel(NamedTuple):
    rings: int  # The number of rings in this annulus of the pupil.
    clustered: bool  # Whether rings crowd to the outer edge, to cancel a √ singularity near it.
    even: bool = False
    """Whether the central panel is spaced in cos θ. That takes fewer rings if P is smooth at θ = 0."""


class RingSampling(NamedTuple):
    """How many nodes the pupil gets, and where it is split into panels."""

    panels: tuple[Panel, ...]
    azimuths: int
    splits: tuple[int, ...] = ()  # The `scope.indices` whose critical angles divide the panels.
    circles: int = 0
    """A tilted coverslip moves the critical angles, and so the panels' rings, off the optical axis. The
    plane waves that multiply P are then interpolated in θ between this many rings that are centred on
    the optical axis. It is 0 if no tilt can move the critical angles."""

    @property
    def rings(self) -> int:
        return self.circles or sum(panel.rings for panel in self.panels)


def has_no_mask_or_vortex(scope: Microscope, pupil: Pupil) -> bool:
    masked = pupil.masks or pupil.pixelwise is not None  # `pixelwise` is a mask given as an image.
    return not masked and scope.polarization not in ("radial", "azimuthal")  # Both have a vortex.


def azimuth_angles(count: int) -> Float[np.ndarray, " azimuth"]:
    """Return equally spaced angles, which mirror about both axes if `count` is a multiple of four."""
    return 2 * np.pi * (np.arange(count) + 0.5) / count


def panel_edges(
    scope: Microscope, steps: list[Array], splits: tuple[int, ...], phi: np.ndarray | None
) -> list[Array | float]:
    """Return the angles θ of the centre, the masks' `steps`, the critical angles and the rim, in order.
    With azimuths `phi`, each critical angle is an array that follows the coverslip's tilt."""
    xp, n = array_namespace(scope.na), scope.n_immersion  # `xp` is NumPy or jax.numpy.
    rim = xp.arcsin(scope.rim / n)
    edges = [xp.arcsin(xp.minimum(step * scope.na, scope.rim) / n) for step in steps]
    for split in splits:
        critical = xp.arcsin(xp.minimum(scope.indices[split] / n, 1 - 1e-6))
        if phi is not None:
            nx, ny, nz = layer_normal(scope)
            radial = nx * np.cos(phi) + ny * np.sin(phi)
            critical = xp.arctan(radial / nz) + xp.arccos(xp.cos(critical) / xp.hypot(radial, nz))
        edges.append(xp.minimum(critical, rim))
    if len(edges) > 1:
        edges = list(xp.sort(xp.stack(xp.broadcast_arrays(*edges)), axis=0))
    return [0.0, *edges, rim]


def panel_nodes(
    scope: Microscope, edges: list[Array | float], index: int, panel: Panel, t: np.ndarray
) -> tuple[_PerNode, _PerNode]:
    """Map points `t` of [0, 1] into the panel at `index`. Return θ and the Jacobian d²s / (dt dφ)."""
    xp = array_namespace(scope.na)
    position, derivative = cluster_at_ends(t[:, None], start=index > 0, end=panel.clustered)
    if panel.even:
        half_sine = xp.sin(edges[1] / 2)
        theta = 2 * xp.arcsin(half_sine * np.sqrt(position))
        return theta, 2 * half_sine**2 * derivative * scope.n_immersion**2 * xp.cos(theta)
    width = edges[index + 1] - edges[index]
    theta = edges[index] + width * position
    return theta, width * derivative * scope.n_immersion**2 * xp.sin(theta) * xp.cos(theta)


def ring_nodes(
    scope: Microscope, pupil: Pupil, sampling: RingSampling, phi: Float[np.ndarray, " azimuth"]
) -> tuple[_PerNode, _PerNode]:
    """Return θ and the quadrature weight d²s of every node."""
    xp = array_namespace(scope.na)
    edges = panel_edges(scope, pupil.steps, sampling.splits, phi if sampling.circles else None)
    thetas, weights = [], []
    for index, panel in enumerate(sampling.panels):
        t, dt = gauss_legendre(panel.rings)
        theta, jacobian = panel_nodes(scope, edges, index, panel, t)
        thetas.append(theta)
        weights.append(jacobian * (dt[:, None] * 2 * np.pi / len(phi)))
    return xp.concatenate(thetas), xp.concatenate(weights)


def ring_field(
    scope: Microscope, pupil: Pupil, sampling: RingSampling
) -> tuple[Float[Array, " ring"], Complex[Array, "component ring azimuth"], Float[Array, ""]]:
    """Return θ, the weighted field and ∬ |P|² d²s. Σ weighted · f is ∬ P f d²s for a plane wave f."""
    phi = azimuth_angles(sampling.azimuths)
    theta, weight = map(jnp.asarray, ring_nodes(scope, pupil, sampling, phi))
    s = scope.n_immersion * jnp.sin(theta)
    field = pupil_field(scope, pupil, s * np.cos(phi), s * np.sin(phi))
    power = jnp.sum(weight * abs2(field))
    if not sampling.circles:
        return theta[:, 0], weight * field, power
    rim = jnp.arcsin(scope.rim / scope.n_immersion)
    weighted = _onto_centred_rings(theta / rim, weight * field, sampling.circles)
    return rim * chebyshev_nodes(sampling.circles), weighted, power


def _onto_centred_rings(position: Array, weighted: Array, count: int) -> Array:
    """Move the weighted field from nodes at any radial `position` in [0, 1] to `count` Chebyshev rings.

    P has a kink along an off-centre critical circle, but plane waves do not. So P is integrated
    on nodes that follow the kink, against the polynomials that interpolate between centred rings.
    """
    degree = np.arange(count)
    almost_one = 1 - 4 * jnp.finfo(position.dtype).eps

    @checkpoint
    def moments(along_one_azimuth: tuple[Array, Array]) -> Array:
        position, weighted = along_one_azimuth
        angle = jnp.arccos(jnp.clip(1 - 2 * position, -almost_one, almost_one))
        return contract("cr,rn->cn", weighted, jnp.cos(angle[:, None] * degree))

    series = jax.lax.map(moments, (position.T, jnp.moveaxis(weighted, -1, 0)), batch_size=4)
    to_values = np.cos(np.outer(degree + 0.5, degree) * np.pi / count) * (2 - (degree == 0)) / count
    return contract("rn,acn->cra", to_values, series)


@jax.jit
def collected_power(scope: Microscope, pupil: Pupil) -> Float[Array, ""]:
    """Return ∬ |P|² d²s relative to a lossless pupil. |P|² has no phase, so a fixed rule is enough."""
    splits = tuple(range(len(scope.indices)))
    panels = (Panel(48, clustered=True),) * (len(splits) + len(pupil.steps) + 1)
    n = scope.n_immersion
    lossless = 2 * np.pi * n * (n - jnp.sqrt(n**2 - scope.na**2))
    # For a dipole, `polarization` names an analyser, which passes one of two polarizations.
    # `pupil_field` gives the passed polarization the power of both, so the result must be halved.
    passed = 0.5 if scope.dipole is not None and scope.polarization != "unpolarized" else 1.0
    _, _, power = ring_field(scope, pupil, RingSampling(panels, 128, splits))
    return passed * power / lossless


def with_edge_derivatives(
    on_rings: _OfOptics, on_fixed_samples: _OfOptics, scope: Microscope, pupil: Pupil
) -> Array:
    """Evaluate `on_fixed_samples`, but differentiate `on_rings` by the microscope and the masks.

    When an edge moves over fixed samples, their sum stays close to the integral but changes in jumps and
    spikes, so its derivative is zero or noise. Rings move with the edges, so their derivative is right.
    """
    return _add_derivatives(on_rings, on_fixed_samples(*_freeze_edges(scope, pupil)), scope, pupil)


def _freeze_edges(scope: Microscope, pupil: Pupil) -> tuple[Microscope, Pupil]:
    if jax.tree.leaves(pupil.masks):
        pupil = eqx.tree_at(lambda p: p.masks, pupil, replace_fn=jax.lax.stop_gradient)
    return jax.lax.stop_gradient(scope), pupil


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _add_derivatives(f: _OfOptics, value: Array, scope: Microscope, pupil: Pupil) -> Array:
    """Return `value`, with the derivatives of `f` by the microscope and the masks added to its own."""
    return value


@_add_derivatives.defjvp
def _add_derivatives_jvp(f: _OfOptics, primals: _Inputs, tangents: _Inputs) -> tuple[Array, Array]:
    def zero(scope: Microscope, pupil: Pupil) -> Array:
        # The difference has only the derivatives by the microscope and the masks. That includes mixed
        # second derivatives with other parameters, which the gradient of a Cramér-Rao bound needs.
        return f(scope, pupil) - f(*_freeze_edges(scope, pupil))

    return _add_derivatives(f, *primals), tangents[0] + jax.jvp(zero, primals[1:], tangents[1:])[1]
