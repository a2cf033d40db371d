"""`DeconvolutionNetwork`: trained weights, and the optics that they are for."""

import dataclasses
from typing import final

import jax
import numpy as np

from ...imaging.modalities._modality import Modality
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._psf_on_image import Optics, Spacing
from ._unet import Weights

_SAME = 0.03
"""Lengths and apertures that differ by less than this share count as the same."""
_SAME_WAVEFRONT = 0.05
"""In waves RMS."""
_ITS_OWN = ("iterations", "tv", "smoothing", "psf_shape", "refine")


@final
@dataclasses.dataclass(frozen=True, eq=False)
class DeconvolutionNetwork:
    """What `train_network` makes, for `deconvolve` and `deconvolve_file`.

    Richardson-Lucy runs with the physical PSF, and a U-Net makes the result from four of its stages.

    Attributes:
        microscope: The optics that it was trained for, as are `pupil`, `modality` and `spacing`.
        steps: How many it has had.
        error: Its RMS error on recent training samples, over that of the solver alone.
    """

    weights: Weights = dataclasses.field(repr=False)
    microscope: Microscope
    pupil: Pupil
    modality: Modality
    spacing: Spacing
    steps: int = 0
    error: float = 1.0

    def differences(self, optics: Optics) -> list[str]:
        """In words, for each way in which these are other optics or voxels."""
        mine, theirs = self.microscope, optics.scope
        names = ("na", "wavelength", "n_immersion", "n_sample")
        pairs = {name: (getattr(mine, name), getattr(theirs, name)) for name in names}
        pairs |= {
            f"{axis} step": pair
            for axis, *pair in zip("zyx", self.spacing, optics.spacing, strict=True)
        }
        for name in ("excitation", "pinhole", "depletion", "sted_power", "sheet_waist"):
            pairs[name] = getattr(self.modality, name) or 0, getattr(optics.modality, name) or 0
        found = [
            f"{name} {abs(float(a)):.4g}, not {abs(float(b)):.4g}"
            for name, (a, b) in pairs.items()
            if not np.isclose(abs(a), abs(b), rtol=_SAME)
        ]
        if self.modality.name != optics.modality.name:
            return [f"{self.modality.name}, not {optics.modality.name}"]
        ours, other = (
            dict(zip(p.modes, jax.device_get(p.zernike), strict=True))
            for p in (self.pupil, optics.pupil)
        )
        rms = np.linalg.norm([ours.get(j, 0) - other.get(j, 0) for j in ours | other])
        if rms > _SAME_WAVEFRONT * float(mine.wavelength):
            found.append(f"a wavefront that differs by {1e3 * rms:.0f} nm")
        return found

    def check(self, optics: Optics | None, settings: dict) -> None:
        if optics is None:
            raise ValueError(
                "A network needs the optics or the fit that it was trained for, not a sampled PSF."
            )
        if given := [name for name in _ITS_OWN if settings[name]]:
            raise ValueError(
                f"A network runs the solver as it was trained to, so leave out {given[0]}."
            )
        if found := self.differences(optics):
            raise ValueError(
                f"The network was trained for {'; '.join(found)}. Train one for this image with "
                "`diffpsf train`, or pick the channel that it is for with --channel."
            )
