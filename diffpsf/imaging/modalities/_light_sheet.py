"""Light-sheet microscopes, whose sheet is a static Gaussian or a scanned beam.

A model's `cutoff` is its highest (axial, lateral) frequency. Sample counts are fixed when a model is
built, and stay valid while its parameters are within a margin of their values then, which `with_room`
widens. Beyond the resulting `_limits`, the base class rebuilds the model or, under `jit`, warns.
"""

from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._types import Number
from ...methods._model import Cutoff, Model, check_models, integrates_pixels
from ...methods.planning._limits import Limit
from ...numerics._arrays import centred_indices
from ...numerics._bandlimited import BandlimitedAxis, Resampler
from ...optics._checks import as_leaf, as_refractive_index, value_or_nan
from ...optics._grid import Grid
from ._composite import Composite, Quantities, StaticLimits, concrete_value, margin_of, worst_case

_PEAK_UPSAMPLING = 32  # The sheet's peak is sought on a grid that is this many times finer.
_SCAN_TAIL_PERIODS = 30  # The scan is summed to this many cut-off periods past the defocus cone.


@final
class GaussianSheet(eqx.Module):
    """A static sheet from a cylindrical lens.

    Args:
        waist: The 1/e² half-thickness of the sheet where it is thinnest, in µm.
        wavelength: The laser's wavelength in vacuum, in µm.
        n: The sample's refractive index.
    """

    waist: Float[Array, ""]
    wavelength: Float[Array, ""]
    n: Float[Array, ""]

    def __init__(self, waist: Number, wavelength: Number, n: Number) -> None:
        self.waist, self.wavelength = as_leaf("waist", waist), as_leaf("wavelength", wavelength)
        self.n = as_refractive_index("n", n)
        for name, limit in (("waist", 100), ("wavelength", 20)):
            if (value := value_or_nan(getattr(self, name))) <= 0 or value > limit:
                raise ValueError(f"{name}={value:g} is in µm, and must be between 0 and {limit}.")

    def profile(self, z: Array | np.ndarray, distance: float) -> Array:
        """Return the intensity at `z`, `distance` µm along the beam, relative to the waist's centre."""
        growth = 1 + (distance * self.wavelength / (np.pi * self.n * self.waist**2)) ** 2
        return jnp.exp(-2 * z**2 / (self.waist**2 * growth)) / jnp.sqrt(growth)


@final
class LightSheet(Composite):
    """The detection PSF times the sheet's intensity at the emitter.

    Sheet and focal plane move through the sample together, so that intensity depends on z alone.

    Args:
        detection: Any model.
        beam: A `GaussianSheet`, or the model of a beam that is scanned into a sheet, such as a
            Bessel beam from an `Annulus`. Its grid does not matter. It travels along its own z, is
            scanned along its y, and its x is the detection's z. Its profile is scaled to peak at 1.
        offset: How much deeper than the focal plane the sheet lies, in µm.
        distance: How far along the beam the emitter is from the waist, in µm. It is not trainable.
    """

    detection: Model
    beam: GaussianSheet | Model
    offset: Float[Array, ""]
    distance: float = eqx.field(static=True)
    _axis: BandlimitedAxis | None = eqx.field(static=True, repr=False)
    """The z samples of a scanned sheet's profile."""

    def __init__(
        self,
        detection: Model,
        beam: GaussianSheet | Model,
        offset: Number = 0.0,
        distance: float = 0.0,
    ) -> None:
        check_models(detection=detection)
        self.grid, self.detection = detection.grid, detection
        self.offset, self.distance = as_leaf("offset", offset), float(distance)
        if isinstance(beam, GaussianSheet):
            self.beam, self._axis, self._limits = beam, None, StaticLimits()
            return
        check_models(beam=beam)
        margin = margin_of(beam, detection)  # by parameter name, with "axial" for the emitter's z
        axial, lateral = map(float, worst_case(beam).cutoff)  # the highest within the margin
        cutoff = float(concrete_value(beam.cutoff[1], "The beam's microscope"))
        min_cutoff = cutoff**2 / lateral / 1.3
        offset = float(concrete_value(self.offset, "offset"))
        max_shift = 2 / lateral + margin["offset"] + margin["axial"]
        half_width = np.abs(self.grid.z + offset).max() + max_shift
        # Here `margin` is spare samples at each end, and `surplus` is samples beyond Nyquist's count.
        self._axis = axis = BandlimitedAxis.covering(half_width, 1.1 * lateral, margin=5, surplus=8)
        tan_half_angle = min(2 * axial / lateral, 0.8)
        cone_radius = abs(distance) * 2 * tan_half_angle / (1 - tan_half_angle**2)
        # A sum over the scan needs only one sample per period of the cut-off.
        rows = 2 * int((cone_radius + _SCAN_TAIL_PERIODS / min_cutoff) * 1.1 * lateral) + 1
        self.beam = beam.on(Grid((rows, axis.size), (1 / (1.1 * lateral), axis.step), z=[distance]))
        # These texts are for the warning: what has left its range, and which margins to widen.
        cutoff_words = "the beam's wavelength or NA", "wavelength or na"
        offset_words = "the sheet's offset from the emitter", "offset or position"
        self._limits = StaticLimits.of(
            Limit.of("cutoff", min_cutoff, lateral, *cutoff_words),
            Limit.of("offset", offset - max_shift, offset + max_shift, *offset_words),
        )

    def _limited_quantities(self, position: Array | np.ndarray | None) -> Quantities:
        """Return the values to compare with `_limits`, for an emitter at `position`, (z, y, x) in µm."""
        assert isinstance(self.beam, Model)
        shift = self.offset - (0 if position is None else position[0])
        return {"cutoff": self.beam.cutoff[1], "offset": shift}

    def _rebuilt_for(self, position: np.ndarray | None) -> Self:
        return self.with_room(position=(0 if position is None else abs(position[0]), 0, 0))

    def _with_valid_parts(self, position: Array | np.ndarray | None, drop_checks: bool) -> Self:
        """Rebuild any part that is beyond its limits. `drop_checks` removes their runtime checks."""
        if isinstance(beam := self.beam, Model):
            beam = beam._with_valid_sampling(None, drop_checks)
        parts = self.detection._with_valid_sampling(position, drop_checks), beam
        return eqx.tree_at(lambda model: (model.detection, model.beam), self, parts)

    def _with_deeper_emitter(self, change: Number) -> Self:
        """Move the emitter deeper for the detection only, since the sheet has its own objective."""
        detection = self.detection._with_deeper_emitter(change)
        return eqx.tree_at(lambda model: model.detection, self, detection)

    @property
    def integrate_pixels(self) -> bool:
        return integrates_pixels(self.detection)

    def _psf(self, position: Array | None) -> Float[Array, "z y x"]:
        # A PSF's z is the focus relative to the emitter, so the sheet lies z + shift from the emitter.
        shift = self.offset - (0 if position is None else position[0])
        if isinstance(self.beam, GaussianSheet):
            profile = self.beam.profile(self.grid.z + shift, self.distance)
        else:
            assert self._axis is not None
            # `noise` is the samples' relative error. `factors` is a filter on the spectrum, here none.
            resampler = Resampler((self._axis,), noise=1e-4)
            spectrum = resampler.coefficients(self.beam()[0].sum(axis=0), factors=[1.0])
            # The peak may lie between the samples. The search leaves out the 5 spare ones at each end.
            fine_z = centred_indices(_PEAK_UPSAMPLING * (self._axis.size - 10)) * self._axis.step
            peak = resampler.evaluate(spectrum, [fine_z / _PEAK_UPSAMPLING], shifts=[0.0]).max()
            profile = jnp.maximum(resampler.evaluate(spectrum, [self.grid.z], [shift]), 0) / peak
        return self.detection(position) * profile[:, None, None]

    def on(self, grid: Grid) -> Self:
        return type(self)(self.detection.on(grid), self.beam, self.offset, self.distance)

    @property
    def cutoff(self) -> Cutoff:
        # A Gaussian's spectrum has fallen to 1e-5 at 1.5 / waist.
        beam = self.beam
        sheet = 1.5 / beam.waist if isinstance(beam, GaussianSheet) else beam.cutoff[1]
        return self.detection.cutoff[0] + sheet, self.detection.cutoff[1]
