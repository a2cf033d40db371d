"""Ways of shaping the excitation: two photons, depletion, and two opposed objectives.

Each class combines PSF models, such as a `Method`, which models one beam. A method's sample counts (its
sampling) are fixed when it is built, and compiled code warns if the optics move too far for them. These
classes take no samples themselves, so they leave `_limits`, their own bounds for that check, empty.
"""

from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._types import Number
from ...methods._base import Method
from ...methods._model import Cutoff, Model, check_models, has_index_mismatch
from ...numerics._arrays import abs2
from ...numerics._leaves import replace_leaves
from ...optics._checks import as_leaf, value_or_nan
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ._composite import Composite, StaticLimits, check_method


@final
class TwoPhoton(Composite):
    """The square of the excitation, whose model has the laser's own wavelength."""

    excitation: Model

    def __init__(self, excitation: Model) -> None:
        check_models(excitation=excitation)
        self.grid, self.excitation = excitation.grid, excitation
        self._limits = StaticLimits()

    def _psf(self, position: Array | None) -> Float[Array, "z y x"]:
        return self.excitation(position) ** 2

    def on(self, grid: Grid) -> Self:
        return type(self)(self.excitation.on(grid))

    @property
    def cutoff(self) -> Cutoff:
        return 2 * self.excitation.cutoff[0], 2 * self.excitation.cutoff[1]


@final
class STED(Composite):
    """Pulsed depletion: the PSF times `2^(−I / I_sat)`, with I the depletion beam's intensity.

    Args:
        excitation: The PSF without depletion, often a `Confocal`.
        depletion: The beam, such as circular light through a `Vortex`, on the same grid.
        saturation: The beam's power, given as the peak intensity of a perfect paraxial focus of that
            power, divided by I_sat. A doughnut's crest has about a third of that intensity.
    """

    excitation: Model
    depletion: Method
    saturation: Float[Array, ""]

    def __init__(self, excitation: Model, depletion: Method, saturation: Number) -> None:
        check_models(excitation=excitation, depletion=depletion)
        check_method("depletion", depletion)
        self.grid, self.excitation, self.depletion = excitation.grid, excitation, depletion
        self.saturation = as_leaf("saturation", saturation)
        self._limits = StaticLimits()
        if value_or_nan(self.saturation) < 0:
            raise ValueError(f"saturation={value_or_nan(self.saturation):g} must not be negative.")

    def _psf(self, position: Array | None) -> Float[Array, "z y x"]:
        scope = self.depletion.microscope
        peak = np.pi * (scope.na / scope.wavelength) ** 2 * self.grid.pixel_area
        return self.excitation(position) * 2 ** (-self.saturation * self.depletion(position) / peak)

    def on(self, grid: Grid) -> Self:
        return type(self)(self.excitation.on(grid), self.depletion.on(grid), self.saturation)

    @property
    def cutoff(self) -> Cutoff:
        """Depletion has no hard cut-off. At these frequencies the spectrum has become negligible."""
        growth = self.saturation**0.5 * 0.8
        excitation, depletion = self.excitation.cutoff, self.depletion.cutoff
        return excitation[0] + growth * depletion[0], excitation[1] + growth * depletion[1]


@final
class FourPi(Composite):
    """A beam that interferes with its mirror image from an opposed objective, each with half the power.

    Use it as a `Confocal`'s excitation for 4Pi of type A, as its detection for B, or as both for C.

    Args:
        beam: The focus of one objective.
        phase: The phase difference of the two arms, in radians. With 0, the central fringe is bright.
    """

    beam: Method
    phase: Float[Array, ""]

    def __init__(self, beam: Method, phase: Number = 0.0) -> None:
        check_method("beam", beam)
        self.grid, self.phase = beam.grid, as_leaf("phase", phase)
        symmetric_z = np.unique(np.concatenate([self.grid.z, -self.grid.z]).round(9))
        self.beam = beam.on(Grid(self.grid.shape[1:], self.grid.spacing, z=symmetric_z))
        self._limits = StaticLimits()

    def _psf(self, position: Array | None) -> Float[Array, "z y x"]:
        z, beam_z = self.grid.z[:, None], self.beam.grid.z
        direct, mirrored = np.abs(beam_z - z).argmin(axis=1), np.abs(beam_z + z).argmin(axis=1)
        beam, opposed, weights = self.beam, self.beam, (1.0, 1.0)
        if (dipole := beam.microscope.dipole) is not None:  # An isotropic emitter has none.
            # The second objective sees the dipole's mirror image, and may collect more or less of it.
            opposed = replace_leaves(beam, {"microscope.dipole.polar": np.pi - dipole.polar})
            powers = jnp.stack([beam.collected_power(), opposed.collected_power()])
            weights = jnp.sqrt(powers / powers.mean())
        first = second = beam.field(position)
        if position is not None or dipole is not None:
            second = opposed.field(None if position is None else position * np.array([-1, 1, 1]))
        # Mirroring also reverses the z component of the field.
        signs = np.resize([1, 1, -1], len(first))[:, None, None, None]
        second = weights[1] * jnp.exp(1j * self.phase) * signs * second[:, mirrored]
        return abs2(weights[0] * first[:, direct] + second).sum(0) / 2

    def _with_valid_parts(self, position: Array | np.ndarray | None, drop_checks: bool) -> Self:
        """Make the beam's sampling valid for both arms. `drop_checks` removes its runtime check."""
        beam = self.beam._with_valid_sampling(position, drop_checks=False)
        if position is not None:
            beam = beam._with_valid_sampling(position * np.array([-1, 1, 1]), drop_checks=False)
        beam = beam.unchecked() if drop_checks else beam
        return eqx.tree_at(lambda model: model.beam, self, beam)

    def _with_deeper_emitter(self, change: Number) -> Self:
        """Serve a call with `true_depth=True`. In an index-matched sample, depth changes nothing."""
        untraced_scope = self.beam._plan.bounds.scope  # The microscope as the beam was built.
        if has_index_mismatch(untraced_scope):
            raise ValueError(
                "true_depth needs a 4Pi's n_sample to equal its n_immersion, since the second "
                "objective's path through the sample is not modelled. Leave out true_depth."
            )
        return self

    @property
    def integrate_pixels(self) -> bool:
        """Always False, since the two arms' fields are added at points and not over pixels."""
        return False

    def on(self, grid: Grid) -> Self:
        return type(self)(self.beam.on(grid), self.phase)

    @property
    def microscope(self) -> Microscope:
        return self.beam.microscope

    @property
    def cutoff(self) -> Cutoff:
        return 2 * self.microscope.n_immersion / self.microscope.wavelength, self.beam.cutoff[1]
