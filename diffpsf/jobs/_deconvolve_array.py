"""`deconvolve`: what `deconvolve_file` does, for a volume in memory."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._types import Foreign, Image, Progress, Steps
from ..deconvolution._choices import Settings, choose
from ..deconvolution._richardson_lucy import check_settings
from ..deconvolution._volume import Volume
from ..deconvolution.learned._network import DeconvolutionNetwork
from ..fitting._result import FitResult
from ..imaging.modalities._modality import Modality
from ..io._source import Channel
from ..io._stack import Stack
from ..io._volumes import Volumes
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._channel_psf import PsfSource


class Deconvolution(NamedTuple):
    """The restored volume, and each decision in words by its subject."""

    image: np.ndarray
    choices: dict[str, str]


def deconvolve(
    image: Image | Stack,
    psf: FitResult | Microscope | Stack | DeconvolutionNetwork,
    spacing: Steps = None,
    *,
    pupil: Pupil | None = None,
    modality: Modality | str | None = None,
    coverslip_plane: float | None = None,
    progress: Progress | None = None,
    **settings: Foreign,
) -> Deconvolution:
    """Restore a (z, y, x) volume, with all settings chosen from the data unless they are given.

    The arguments are those of `deconvolve_file`. `settings` are its `iterations`, `background`,
    `smoothing`, `tv`, `psf_shape`, `refine` and `network`. NaN marks what was never measured.
    """
    stack = image if isinstance(image, Stack) else Stack(np.asarray(image))
    if stack.data.ndim != 3 or stack.data.dtype.kind not in "fiu":
        raise ValueError(
            f"The image is {stack.data.dtype} of {stack.data.shape}; give a real (z, y, x) array."
        )
    source, given = PsfSource.of(psf, pupil, modality, coverslip_plane, Settings(**settings))
    check_settings(given.iterations, given.background or 0, given.tv, given.smoothing or 0)
    steps: Foreign = stack.spacing if spacing is None else tuple(spacing)
    channel = Channel("", stack.wavelength, stack.excitation, stack.modality, stack.pinhole)
    name = Path(stack.origin.get("file", "the image"))
    volumes = Volumes(
        name,
        0,
        None,
        (0,),
        (0,),
        stack.data.shape,
        steps,
        None,
        None,
        (stack.wavelength,),
        ("",),
        (channel,),
    )
    volume = Volume.of(np.where(np.isfinite(stack.data), stack.data, np.nan))
    report = progress or (lambda description, share: None)
    kernel = source.for_channel(volumes, 0, given)
    recipe, _, _, notes, haze = choose(volume, kernel, (steps[0] or 1.0, *steps[1:]), given, report)
    region = tuple(slice(0, size) for size in volume.shape)
    return Deconvolution(
        recipe(volume, region, np.zeros(0) if haze is None else haze, progress), notes
    )
