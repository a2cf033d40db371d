"""`deconvolve`: automatic deconvolution of a volume in memory."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._types import Image, PartialSpacing, Progress
from ..deconvolution._decisions import DeconvolutionOptions
from ..deconvolution._richardson_lucy import check_settings
from ..deconvolution._volume import LazyVolume
from ..deconvolution._wording import describe
from ..deconvolution.learned._network import DeconvolutionNetwork
from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult
from ..imaging._convolve import Shape
from ..imaging.modalities._modality import Modality
from ..io._source import ChannelMetadata
from ..io._stack import Stack
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._channel_description import ChannelDescription
from ._channels import PsfSource, decide_channels


class Deconvolution(NamedTuple):
    """The result of `deconvolve`.

    Attributes:
        image: The deconvolved volume, in the input's units. It is 0 where nothing was measured.
        choices: A description of each setting that was used, by subject, such as "background".
    """

    image: Float[np.ndarray, "z y x"]
    choices: dict[str, str]


def deconvolve(
    image: Image | Stack,
    psf: FitResult | ChannelFit | Microscope | Stack | DeconvolutionNetwork,
    spacing: PartialSpacing | None = None,
    *,
    pupil: Pupil | None = None,
    modality: Modality | str | None = None,
    coverslip_plane: float | None = None,
    progress: Progress | None = None,
    iterations: int | None = None,
    background: float | None = None,
    smoothing: float | None = None,
    tv: float = 0.0,
    psf_shape: Shape | None = None,
    refine: bool = False,
    network: DeconvolutionNetwork | None = None,
    memory: float = 4e9,
) -> Deconvolution:
    """Deconvolve a (z, y, x) volume, choosing from the data each setting that is None.

    NaN marks voxels that were never measured. `spacing` is (dz, dy, dx) in µm, with None for an unknown
    step. `coverslip_plane` is the plane in which the coverslip is in focus. `smoothing` and `tv` weight
    penalties on Good's roughness and on total variation. `refine` corrects the optics from the image.
    A trained `network` improves the result; given as `psf`, it also supplies the optics. `memory`, in
    bytes, limits the arrays from which the settings are chosen. The volume itself is not tiled.
    """
    stack = image if isinstance(image, Stack) else Stack(np.asarray(image))
    if (data := stack.data).ndim != 3 or data.dtype.kind not in "fiu":
        raise ValueError(f"The image is {data.dtype} of {data.shape}; give a real (z, y, x) array.")
    settings = iterations, background, tv, smoothing, psf_shape, refine, memory, network
    options = DeconvolutionOptions(*settings)
    psf_source, options = PsfSource.from_arguments(psf, pupil, modality, coverslip_plane, options)
    check_settings(iterations, background or 0, tv, smoothing or 0)
    file_name = Path(stack.origin.get("file", "the image")).name
    spacing = stack.spacing if spacing is None else tuple(spacing)
    optics = stack.wavelength, stack.excitation, stack.modality, stack.pinhole  # no channel name
    channel = ChannelDescription(file_name, data.shape, spacing, ChannelMetadata("", *optics))
    volume = LazyVolume.of(np.where(np.isfinite(data), data, np.nan))
    report = progress or (lambda *_: None)
    (decisions,) = decide_channels([channel], [volume], psf_source, options, report)
    # The haze is the out-of-focus light of a widefield PSF's wide cone, computed on a binned grid.
    restored = decisions.solver.restore_whole(volume, decisions.haze, progress)
    return Deconvolution(restored, describe(decisions))
