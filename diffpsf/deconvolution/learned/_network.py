"""`DeconvolutionNetwork`: trained weights, and the optics that they were trained for."""

import dataclasses
from collections.abc import Mapping
from typing import final

import jax
import numpy as np

from ..._types import Spacing
from ...imaging.modalities._modality import Modality
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._psf_on_image import AcquisitionOptics
from ._unet import Weights

_RELATIVE_TOLERANCE = 0.03
_WAVEFRONT_TOLERANCE_IN_WAVELENGTHS = 0.05
_OPTIONS_FIXED_BY_TRAINING = ("iterations", "tv", "smoothing", "psf_shape", "refine")
"""Arguments of `deconvolve`. "tv" is the weight of total variation, and "refine" fits the optics too."""


@final
@dataclasses.dataclass(frozen=True, eq=False)
class DeconvolutionNetwork:
    """A network that `train_network` makes, and that `deconvolve` and `deconvolve_file` use.

    Richardson-Lucy runs with the physical PSF, and a U-Net makes the result from four of its iterates.

    Attributes:
        microscope: The microscope that the network was trained for. The training also fixes the `pupil`,
            the `modality` (such as confocal) and the voxel size `spacing`, (dz, dy, dx) in µm.
        steps: The number of training steps.
        error: The RMS error on recent training samples, divided by that of Richardson-Lucy alone.
    """

    weights: Weights = dataclasses.field(repr=False)
    microscope: Microscope
    pupil: Pupil
    modality: Modality
    spacing: Spacing
    steps: int = 0
    error: float = 1.0

    def differences(self, optics: AcquisitionOptics) -> list[str]:
        """Describe each way in which the training's optics or voxels differ from an image's."""
        if self.modality.name != optics.modality.name:
            return [f"{self.modality.name}, not {optics.modality.name}"]
        pairs = {}
        for name in ("na", "wavelength", "n_immersion", "n_sample"):
            pairs[name] = getattr(self.microscope, name), getattr(optics.microscope, name)
        for axis, *steps in zip("zyx", self.spacing, optics.spacing, strict=True):
            pairs[f"{axis} step"] = steps
        for name in ("excitation", "pinhole", "depletion", "sted_power", "sheet_waist"):
            pairs[name] = getattr(self.modality, name) or 0, getattr(optics.modality, name) or 0
        phrases = [
            f"{name} {abs(float(trained)):.4g}, not {abs(float(actual)):.4g}"
            for name, (trained, actual) in pairs.items()
            if not np.isclose(abs(trained), abs(actual), rtol=_RELATIVE_TOLERANCE)
        ]
        zernikes = [(p.modes, jax.device_get(p.zernike)) for p in (self.pupil, optics.pupil)]
        trained, actual = (dict(zip(*zernike, strict=True)) for zernike in zernikes)
        rms = np.linalg.norm([trained.get(j, 0) - actual.get(j, 0) for j in trained | actual])
        if rms > _WAVEFRONT_TOLERANCE_IN_WAVELENGTHS * float(self.microscope.wavelength):
            phrases.append(f"a wavefront that differs by {1e3 * rms:.0f} nm")
        return phrases

    def check(self, optics: AcquisitionOptics | None, settings: Mapping[str, object]) -> None:
        """Raise a ValueError unless the network suits these optics and arguments of `deconvolve`."""
        if optics is None:
            raise ValueError(
                "A network needs the optics or the fit that it was trained for, not a sampled PSF."
            )
        if key := next((name for name in _OPTIONS_FIXED_BY_TRAINING if settings[name]), None):
            raise ValueError(f"A network runs the solver as it was trained to, so leave out {key}.")
        if differences := self.differences(optics):
            raise ValueError(
                f"The network was trained for {'; '.join(differences)}. Train one for this image "
                "with `diffpsf train`, or pick the channel that it is for with `channel=`."
            )
