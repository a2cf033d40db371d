"""Richards and Wolf's Bessel integrals, for pupils with rotational symmetry."""

from typing import TYPE_CHECKING, ClassVar, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics._arrays import abs2, contract
from ..numerics._bessel import reduced_bessel
from ..optics._grid import Grid
from ._base import Method, normalisation
from ._probe import Probe
from ._radial import RadialPoints, nan_if_tilted, radial_points, refuse_asymmetry
from ._ring_counts import plan_rings
from ._rings import RingSampling, azimuth_angles, ring_field

_HARMONICS = np.arange(-2, 3)
_ROUND_STATES = ("unpolarized", "circular", "radial", "azimuthal", "scalar")


@final
class RichardsWolf(Method):
    """The Bessel integrals of Richards and Wolf, with the layers of Török and Varga.

    A symmetric pupil's field has azimuthal harmonics up to the second only, whose integrals over φ
    are J₀, J₁ and J₂. They are evaluated at every pixel's own radius, without interpolation.
    Tilt and modes that vary with azimuth are refused. `oversample` scales the nodes in θ. See
    `Method` for the arguments.
    """

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would make one from the fields.

    needs_symmetry: ClassVar[bool] = True

    def _refuse_unsupported(self) -> None:
        refuse_asymmetry(self)

    def _plan(self, probe: Probe, grid: Grid) -> RingSampling:
        sampling = plan_rings(probe, grid, self.oversample, symmetric=True)
        return sampling._replace(azimuths=len(_HARMONICS))

    def _field(self, grid: Grid, sampling: RingSampling) -> Array:
        points = radial_points(self.pupil, grid)
        harmonics, bessels, defocus = self._integrands(grid, points, sampling)
        w = jnp.asarray(points.position)
        turns = jnp.stack([jnp.conj(w * w), jnp.conj(w), jnp.ones_like(w), w, w * w])
        waves = bessels[:, :, points.lookup] * turns[:, None]
        return contract("zr,cryx->czyx", defocus, contract("crm,mryx->cryx", harmonics, waves))

    def _intensity(self, grid: Grid, sampling: RingSampling) -> Array:
        scope, shifted = self.microscope, self.pupil._shift is not None
        if scope.polarization not in _ROUND_STATES or scope.dipole or shifted:
            return super()._intensity(grid, sampling)
        # The intensity is round, so one value per distinct radius, along φ = 0, gives it all.
        points = radial_points(self.pupil, grid)
        harmonics, bessels, defocus = self._integrands(grid, points, sampling)
        waves = bessels * points.r2 ** (np.abs(_HARMONICS)[:, None, None] / 2)
        field = contract("zr,crp->czp", defocus, contract("crm,mrp->crp", harmonics, waves))
        return abs2(field).sum(axis=0)[:, points.lookup]

    def _integrands(
        self, grid: Grid, points: RadialPoints, sampling: RingSampling
    ) -> tuple[Array, Array, Array]:
        """The pupil's harmonics times i^|m|, J_|m|(k s r) / r^|m|, and the defocus of each ring."""
        scope = self.microscope
        theta, weighted, power = ring_field(scope, points.pupil, sampling)
        analyse = np.exp(-1j * np.outer(azimuth_angles(sampling.azimuths), _HARMONICS))
        harmonics = contract("cra,am->crm", weighted, analyse * 1j ** np.abs(_HARMONICS))
        scale = nan_if_tilted(scope, normalisation(scope, grid, power))

        k = scope.wavenumber * scope.n_immersion
        ks = k * jnp.sin(theta)[:, None]
        j0, j1, j2 = (ks**m * reduced_bessel(m, ks * ks * points.r2) for m in range(3))
        defocus = jnp.exp(-1j * k * grid.z[:, None] * jnp.cos(theta))
        return scale * harmonics, jnp.stack([j2, j1, j0, j1, j2]), defocus
