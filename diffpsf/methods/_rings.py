"""Quadrature over the pupil on Gauss-Legendre rings in θ with equally spaced azimuths."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..numerics._arrays import AnyArray, abs2, checkpoint, contract, namespace
from ..numerics._quadrature import chebyshev_nodes, cluster, gauss_legendre
from ..optics._field import pupil_field
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ..optics._stratified import layer_normal


class Panel(NamedTuple):
    """The rings between the centre, critical angles, steps of masks and the rim."""

    rings: int
    clustered: bool
    """Whether they crowd towards the outer edge, to map away a square root at or near it."""
    even: bool = False
    """Whether the innermost are spaced in cos θ, rather than crowd towards the centre too.

    That takes fewer if the sum over azimuth is even in θ, as for a pupil with a smooth centre.
    """


class RingSampling(NamedTuple):
    """How many nodes the pupil gets, and where it is split."""

    panels: tuple[Panel, ...]
    azimuths: int
    splits: tuple[int, ...] = ()
    """The entries of `Microscope.indices` whose critical angles divide the panels."""
    circles: int = 0
    """If tilt can move those angles off centre, the number of centred rings to interpolate on."""

    @property
    def rings(self) -> int:
        return self.circles or sum(panel.rings for panel in self.panels)


class RingField(NamedTuple):
    """The pupil field times its quadrature weights, and ∬ |P|² d²s."""

    theta: Float[Array, " ring"]
    weighted: Complex[Array, "component ring azimuth"]
    power: Float[Array, ""]


def is_plain(scope: Microscope, pupil: Pupil) -> bool:
    """Whether there is no mask, and no vortex in the polarization."""
    masked = pupil.masks or pupil.pixelwise is not None
    return not masked and scope.polarization not in ("radial", "azimuthal")


def azimuth_angles(count: int) -> np.ndarray:
    """Equally spaced, and mirrored about both axes if `count` is a multiple of four."""
    return 2 * np.pi * (np.arange(count) + 0.5) / count


def panel_edges(
    scope: Microscope, steps: list[AnyArray], splits: tuple[int, ...], phi: np.ndarray | None
) -> list[AnyArray]:
    """The angles θ that bound the panels: the masks' `steps` in ρ, and critical angles.

    With `phi`, those follow a tilt from azimuth to azimuth.
    """
    xp = namespace(scope.na)
    rim = xp.arcsin(scope.rim / scope.n_immersion)
    edges = [
        xp.arcsin(xp.minimum(step * scope.na, scope.rim) / scope.n_immersion) for step in steps
    ]
    for split in splits:
        critical = xp.arcsin(xp.minimum(scope.indices[split] / scope.n_immersion, 1 - 1e-6))
        if phi is not None:
            nx, ny, nz = layer_normal(scope)
            lean = nx * np.cos(phi) + ny * np.sin(phi)
            critical = xp.arctan(lean / nz) + xp.arccos(xp.cos(critical) / xp.hypot(lean, nz))
        edges.append(xp.minimum(critical, rim))
    if len(edges) > 1:
        edges = list(xp.sort(xp.stack(xp.broadcast_arrays(*edges)), axis=0))
    return [0.0, *edges, rim]


def panel_nodes(
    scope: Microscope, edges: list[AnyArray], index: int, panel: Panel, t: np.ndarray
) -> tuple[AnyArray, AnyArray]:
    """θ at the points `t` of [0, 1] in a panel, and d²s / (dt dφ). Both are (ring, azimuth or 1)."""
    xp = namespace(scope.na)
    position, slope = cluster(t[:, None], start=index > 0, end=panel.clustered)
    if panel.even:
        half = xp.sin(edges[1] / 2)
        theta = 2 * xp.arcsin(half * np.sqrt(position))
        return theta, 2 * half**2 * slope * scope.n_immersion**2 * xp.cos(theta)
    width = edges[index + 1] - edges[index]
    theta = edges[index] + width * position
    return theta, width * slope * scope.n_immersion**2 * xp.sin(theta) * xp.cos(theta)


def ring_nodes(
    scope: Microscope, pupil: Pupil, sampling: RingSampling, phi: np.ndarray
) -> tuple[AnyArray, AnyArray]:
    """θ and the weight d²s of every node, as (ring, azimuth or 1)."""
    xp = namespace(scope.na)
    edges = panel_edges(scope, pupil.steps, sampling.splits, phi if sampling.circles else None)
    thetas, weights = [], []
    for index, panel in enumerate(sampling.panels):
        t, dt = gauss_legendre(panel.rings)
        theta, area = panel_nodes(scope, edges, index, panel, t)
        thetas.append(theta)
        weights.append(area * (dt[:, None] * 2 * np.pi / len(phi)))
    return xp.concatenate(thetas), xp.concatenate(weights)


def ring_field(scope: Microscope, pupil: Pupil, sampling: RingSampling) -> RingField:
    """Sample the pupil, so that `Σ weighted · f` is `∬ P f d²s` for any plane wave f of the grid."""
    phi = azimuth_angles(sampling.azimuths)
    theta, weight = ring_nodes(scope, pupil, sampling, phi)
    s = scope.n_immersion * jnp.sin(theta)
    field = pupil_field(scope, pupil, s * np.cos(phi), s * np.sin(phi))
    power = jnp.sum(weight * abs2(field))
    if not sampling.circles:
        return RingField(theta[:, 0], weight * field, power)
    rim = jnp.arcsin(scope.rim / scope.n_immersion)
    weighted = _onto_circles(theta / rim, weight * field, sampling.circles)
    return RingField(rim * chebyshev_nodes(sampling.circles), weighted, power)


@jax.jit
def collected_power(scope: Microscope, pupil: Pupil) -> Array:
    """∬ |P|² d²s over its value for a lossless pupil. It has no phase, so a fixed rule serves."""
    splits = tuple(range(len(scope.indices)))
    panels = (Panel(48, True),) * (len(splits) + len(pupil.steps) + 1)
    index = scope.n_immersion
    lossless = 2 * np.pi * index * (index - jnp.sqrt(index**2 - scope.na**2))
    # Each polarization is normalised to all of the light, but an analyser passes one of two.
    passed = 0.5 if scope.dipole is not None and scope.polarization != "unpolarized" else 1.0
    return passed * ring_field(scope, pupil, RingSampling(panels, 128, splits)).power / lossless


def _onto_circles(position: Array, weighted: Array, count: int) -> Array:
    """Move weights from nodes at any `position` in [0, 1] to `count` Chebyshev rings.

    The pupil has a kink along an off-centre critical circle, but plane waves are smooth across it.
    So the pupil is integrated on nodes that follow the kink, against the polynomials that
    interpolate the waves between centred rings.
    """
    degree = np.arange(count)
    inside = 1 - 4 * jnp.finfo(position.dtype).eps

    @checkpoint
    def moments(along_one_azimuth: tuple[Array, Array]) -> Array:
        position, weighted = along_one_azimuth
        angle = jnp.arccos(jnp.clip(1 - 2 * position, -inside, inside))
        return contract("cr,rn->cn", weighted, jnp.cos(angle[:, None] * degree))

    series = jax.lax.map(moments, (position.T, jnp.moveaxis(weighted, -1, 0)), batch_size=4)
    to_values = np.cos(np.outer(degree + 0.5, degree) * np.pi / count) * (2 - (degree == 0)) / count
    return contract("rn,acn->cra", to_values, series)
