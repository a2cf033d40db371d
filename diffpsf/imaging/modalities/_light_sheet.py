"""Light-sheet microscopes."""

from collections.abc import Mapping
from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._types import Number
from ...methods._model import Cutoff, Model, check_models, integrates_pixels
from ...methods.planning._limits import Limit
from ...numerics._arrays import AnyArray, centred
from ...numerics._bandlimited import Axis, Resampler
from ...optics._checks import as_index, as_leaf, known
from ...optics._grid import Grid
from ._composite import Composite, OwnLimits, hardest, room_of, value_of

_PEAK_SEARCH = 32
_SCAN_REACH = 30
"""How far along the scan a beam is summed, in periods of its cut-off, past its defocus cone."""


@final
class GaussianSheet(eqx.Module):
    """A static sheet from a cylindrical lens.

    Args:
        waist: Its 1/e² half-thickness at the thinnest, in µm.
        wavelength: In vacuum, in µm.
        n: The sample's index.
    """

    waist: Float[Array, ""]
    wavelength: Float[Array, ""]
    n: Float[Array, ""]

    def __init__(self, waist: Number, wavelength: Number, n: Number) -> None:
        self.waist, self.wavelength = as_leaf("waist", waist), as_leaf("wavelength", wavelength)
        self.n = as_index("n", n)
        for name, most in (("waist", 100), ("wavelength", 20)):
            if (value := known(getattr(self, name))) <= 0 or value > most:
                raise ValueError(f"{name}={value:g} is in µm, and must be between 0 and {most}.")

    def profile(self, z: AnyArray, distance: float) -> Array:
        """The intensity over that in the middle of the waist."""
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
        distance: From the beam's waist to the emitter, along the beam, in µm. It is not trainable.
    """

    detection: Model
    beam: GaussianSheet | Model
    offset: Float[Array, ""]
    distance: float = eqx.field(static=True)
    _axis: Axis | None = eqx.field(static=True, repr=False)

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
            self.beam, self._axis, self._limits = beam, None, OwnLimits()
            return
        check_models(beam=beam)
        room, (axial, lateral) = room_of(beam, detection), map(float, hardest(beam).cutoff)
        lowest = float(value_of(beam.cutoff[1], "The beam's microscope")) ** 2 / lateral / 1.3
        offset, spare = (
            float(value_of(self.offset, "offset")),
            2 / lateral + room["offset"] + room["axial"],
        )
        reach = np.abs(self.grid.z + offset).max() + spare
        self._axis = across = Axis.covering(reach, 1.1 * lateral, 5, 8)
        half = min(2 * axial / lateral, 0.8)
        cone = abs(distance) * 2 * half / (1 - half**2)
        # A sum over the scan needs only one sample per period of the cut-off.
        rows = 2 * int((cone + _SCAN_REACH / lowest) * 1.1 * lateral) + 1
        self.beam = beam.on(
            Grid((rows, across.size), (1 / (1.1 * lateral), across.step), z=[distance])
        )
        self._limits = OwnLimits(
            (
                Limit.of(
                    "cutoff", lowest, lateral, "the beam's wavelength or NA", "wavelength or na"
                ),
                Limit.of(
                    "offset",
                    offset - spare,
                    offset + spare,
                    "the sheet's offset from the emitter",
                    "offset or position",
                ),
            )
        )

    def _measure(self, position: AnyArray | None) -> Mapping[str, AnyArray]:
        assert isinstance(self.beam, Model)
        return {
            "cutoff": self.beam.cutoff[1],
            "offset": self.offset - (0 if position is None else position[0]),
        }

    def _rebuilt_for(self, position: np.ndarray | None) -> Self:
        return self.with_room(position=(0 if position is None else abs(position[0]), 0, 0))

    def _settled_parts(self, position: AnyArray | None, trust: bool) -> Self:
        beam = self.beam._settled(None, trust) if isinstance(self.beam, Model) else self.beam
        parts = self.detection._settled(position, trust), beam
        return eqx.tree_at(lambda model: (model.detection, model.beam), self, parts)

    def _deeper(self, change: AnyArray) -> Self:
        """The sheet comes through another objective, so only the detection sees more sample."""
        return eqx.tree_at(lambda model: model.detection, self, self.detection._deeper(change))

    @property
    def integrate_pixels(self) -> bool:
        return integrates_pixels(self.detection)

    def _psf(self, position: Array | None) -> Array:
        # The sheet as the emitter sees it, in the convention of a PSF.
        shift = self.offset - (0 if position is None else position[0])
        if isinstance(self.beam, GaussianSheet):
            profile = self.beam.profile(self.grid.z + shift, self.distance)
        else:
            assert self._axis is not None
            across = Resampler((self._axis,), noise=1e-4)
            waves = across.waves(self.beam()[0].sum(axis=0), [1.0])
            # The peak may lie between the samples.
            fine = centred(_PEAK_SEARCH * (self._axis.size - 10)) * self._axis.step / _PEAK_SEARCH
            peak = across.read(waves, [fine], [0.0]).max()
            profile = jnp.maximum(across.read(waves, [self.grid.z], [shift]), 0) / peak
        return self.detection(position) * profile[:, None, None]

    def on(self, grid: Grid) -> Self:
        return type(self)(self.detection.on(grid), self.beam, self.offset, self.distance)

    @property
    def cutoff(self) -> Cutoff:
        # A Gaussian's spectrum has fallen to 1e-5 at 1.5 / waist.
        sheet = (
            1.5 / self.beam.waist if isinstance(self.beam, GaussianSheet) else self.beam.cutoff[1]
        )
        return self.detection.cutoff[0] + sheet, self.detection.cutoff[1]
