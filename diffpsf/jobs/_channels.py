"""Choosing each channel's PSF and settings, from the user's arguments and the image's metadata.

This is the part of deconvolution that is common to arrays and files. The PSF may come from a bead fit
(`FitResult`), one such fit per colour (`ChannelFit`), a `Microscope`, or an image of the PSF (`Stack`).
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import PartialSpacing, Progress, Spacing
from ..deconvolution._decisions import PASS_THROUGH, ChannelDecisions, DeconvolutionOptions, decide
from ..deconvolution._psf_image import as_kernel
from ..deconvolution._psf_on_image import AcquisitionOptics, depth_per_stage_travel
from ..deconvolution._volume import LazyVolume
from ..deconvolution.learned._network import DeconvolutionNetwork
from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult
from ..imaging._convolve import Shape
from ..imaging.modalities._modality import Modality, as_modality
from ..io._source import ChannelMetadata
from ..io._stack import Stack
from ..io._volumes import VolumeSeries
from ..metrics._focus import psf_centre
from ..optics._grid import as_spacing
from ..optics._microscope import Microscope, as_wavelength
from ..optics._pupil import Pupil

_TYPICAL_EXCITATION_OVER_EMISSION = 0.94
_MIN_TWO_PHOTON_LASER_UM = 0.68
_WAVELENGTH_TOLERANCE = 0.03


class ChannelDescription(NamedTuple):
    """Everything that is known about one channel of an array or a file, except for its voxel values."""

    image_name: str
    shape: Shape
    spacing: PartialSpacing  # (dz, dy, dx) in µm, with None for a step that is not known
    metadata: ChannelMetadata
    number: int = 0
    is_one_of_several: bool = False

    @classmethod
    def all_in(cls, volumes: VolumeSeries) -> list["ChannelDescription"]:
        name, several = volumes.path.name, len(volumes.channels) > 1
        channels = zip(volumes.header.channels, volumes.channels, strict=True)
        return [cls(name, volumes.shape, volumes.spacing, *pair, several) for pair in channels]

    @property
    def title(self) -> str:
        return f"Channel {self.number} of {self.image_name}"

    def checked_spacing(self) -> Spacing:
        return complete_spacing(self.spacing, self.shape[0] == 1, self.image_name)


def complete_spacing(
    spacing: PartialSpacing, single_plane: bool, name: str, remedy: str = "Give it with `spacing=`."
) -> Spacing:
    """Return the checked (dz, dy, dx) of the image called `name`. A single plane needs no z step."""
    steps = (1.0 if single_plane else spacing[0], *spacing[1:])
    if None in steps:
        raise ValueError(f"Missing voxel size in {name}. {remedy}")
    dz, dy, dx = as_spacing(steps)
    assert dz is not None
    return dz, dy, dx


class PsfSource(NamedTuple):
    """The arguments of `deconvolve_file` that determine the PSF."""

    psf: FitResult | ChannelFit | Microscope | Stack
    pupil: Pupil | None
    modality: Modality | None
    coverslip_plane: float | None  # the index of the image plane in which the coverslip is in focus
    align: bool = False  # whether to undo the chromatic offsets between the channels

    @classmethod
    def from_arguments(
        cls,
        psf: object,
        pupil: Pupil | None,
        modality: Modality | str | None,
        coverslip_plane: float | None,
        options: DeconvolutionOptions,
        align: bool = False,
    ) -> tuple["PsfSource", DeconvolutionOptions]:
        """Check the arguments. A network given as `psf` joins the options and supplies the optics."""
        if isinstance(psf, DeconvolutionNetwork):
            options, pupil, psf = options._replace(network=psf), psf.pupil, psf.microscope
        modality = None if modality is None else as_modality(modality)
        # `Modality()` is widefield. A network that was trained for another modality implies it.
        if modality is None and options.network and options.network.modality != Modality():
            modality = options.network.modality
        if not isinstance(psf, FitResult | ChannelFit | Microscope | Stack):
            kind = type(psf).__name__
            raise ValueError(f"psf is a {kind}; give a fit, a dp.Microscope or a dp.Stack.")
        is_widefield = modality in (None, Modality())
        if isinstance(psf, Stack) and (not is_widefield or coverslip_plane is not None):
            remedy = "leave out the modality and the coverslip"
            raise ValueError(f"A sampled PSF is used as it is, so {remedy}.")
        if isinstance(psf, Stack) and options.refine:  # Refining fits the optics to the image.
            raise ValueError("Refining needs widefield optics or a saved widefield fit.")
        if coverslip_plane is not None and not np.isfinite(coverslip_plane):
            raise ValueError(f"coverslip_plane={coverslip_plane} must be a plane's number.")
        if align and not isinstance(psf, ChannelFit):
            raise ValueError("Aligning needs a fit of several colours as the PSF.")
        return cls(psf, pupil, modality, coverslip_plane, align), options

    def digest_values(self) -> list[object]:
        """Return the values that affect the result (no paths). Their hash identifies a job to resume."""
        names = ("microscope", "pupil", "modality", "data", "spacing")
        psfs = self.psf.channels if isinstance(self.psf, ChannelFit) else [self.psf]
        values = [
            p if isinstance(p, Microscope) else [getattr(p, n, None) for n in names] for p in psfs
        ]
        return [values, self.pupil, self.modality, self.coverslip_plane, self.align]

    def psf_for(
        self, channel: ChannelDescription, options: DeconvolutionOptions
    ) -> AcquisitionOptics | np.ndarray:
        """Return optics at the depths that the channel spans, or a kernel on its voxels."""
        if isinstance(psf := self.psf, Stack):
            name = str(psf.origin.get("file", "The PSF"))  # `origin` says where it was read from.
            remedy = "Set `Stack.spacing`, or on the command line `psf_pixel=` and `psf_z_step=`."
            spacing = complete_spacing(psf.spacing, psf.data.shape[0] == 1, name, remedy)
            max_shape = options.psf_shape or tuple(2 * n - 1 for n in channel.shape)
            return as_kernel(psf.data, spacing, channel.checked_spacing(), max_shape, name)
        optics, plane = self._optics_for(channel, options.network is not None), self.coverslip_plane
        if optics.microscope.n_sample == optics.microscope.n_immersion:
            return optics
        # With a coverslip plane, the PSF varies with depth. No plane is assumed if the user fixed
        # the iterations and the PSF's shape, which asks for plain Richardson-Lucy.
        if plane is None and not (options.iterations and options.psf_shape):
            plane = _default_coverslip_plane(optics, channel.shape[0])
        return optics._replace(coverslip_plane=plane)

    def optics_of_file_channel(self, volumes: VolumeSeries, index: int) -> AcquisitionOptics:
        """Return the optics of one of a file's selected channels."""
        return self._optics_for(ChannelDescription.all_in(volumes)[index], for_network=False)

    def _optics_for(self, channel: ChannelDescription, for_network: bool) -> AcquisitionOptics:
        psf, modality, metadata = self.psf, self.modality, channel.metadata
        assert not isinstance(psf, Stack)
        psf = psf.channels[_matching_index(psf, channel)] if isinstance(psf, ChannelFit) else psf
        if isinstance(psf, FitResult):
            # A user may have fitted a model of their own, but only its microscope and pupil are used.
            psf._warn_if_custom("deconvolution")
            microscope, pupil = psf.microscope, psf.pupil
            if psf.modality.name != "widefield" and modality in (None, Modality()):
                modality = psf.modality
        else:
            microscope, pupil = psf, self.pupil or Pupil()
        if (modality.name if modality else metadata.modality) == "two-photon":
            microscope = microscope if modality else _at_laser_wavelength(microscope, channel)
            modality = Modality("two-photon")
        else:
            trust_metadata = for_network or isinstance(psf, FitResult) or channel.is_one_of_several
            microscope = _at_emission_wavelength(microscope, channel, trust_metadata)
            modality = modality or _modality_from_metadata(channel, float(microscope.wavelength))
            if trust_metadata and modality.excitation and metadata.excitation:
                modality = dataclasses.replace(modality, excitation=metadata.excitation)
        return AcquisitionOptics(microscope, pupil, modality, channel.checked_spacing())


def decide_channels(
    channels: Sequence[ChannelDescription],
    volumes: Sequence[LazyVolume],  # one volume of each channel, on which the decisions are based
    source: PsfSource,
    options: DeconvolutionOptions,
    progress: Progress,
) -> list[ChannelDecisions]:
    # All PSFs come first, so that a mistake in the last channel shows at once.
    brightfield = [c.is_one_of_several and c.metadata.modality == "brightfield" for c in channels]
    psfs = {i: source.psf_for(c, options) for i, c in enumerate(channels) if not brightfield[i]}
    decisions = [PASS_THROUGH] * len(channels)  # A channel without a PSF is copied unchanged.
    for i, psf in psfs.items():
        decisions[i] = decide(volumes[i], psf, channels[i].checked_spacing(), options, progress)
        if source.align and isinstance(source.psf, ChannelFit):
            decisions[i] = _aligned(decisions[i], source.psf, channels[i])
    return decisions


def _aligned(
    decisions: ChannelDecisions, fits: ChannelFit, channel: ChannelDescription
) -> ChannelDecisions:
    """Add the shift that undoes the channel's chromatic offset from the first fitted channel."""
    index = _matching_index(fits, channel)
    matrix = fits.registrations[index].matrix.copy()  # It maps (1, y, x) to the offset, in µm.
    if np.isnan(matrix).any():
        remedy = "Leave out `align=True`."
        raise ValueError(f"The fit has no offset for channel {channel.number}. {remedy}")
    # The fitted offsets are between paraxial foci, but deconvolution puts a point at its PSF's best
    # focus. So the z offset also needs the difference between the two channels' best foci.
    centres = [psf_centre(fits.channels[i].microscope, fits.channels[i].pupil) for i in (index, 0)]
    matrix[0, 0] += centres[0] - centres[1]
    steps, shape = np.array(channel.checked_spacing()), np.array(channel.shape)
    # Convert the matrix from µm about the image's middle to voxels counted from its corner.
    shift = matrix * [1, *steps[1:]] / steps[:, None] * (shape > 1)[:, None]
    shift[:, 0] -= shift[:, 1:] @ ((shape[1:] - 1) / 2)
    solver = decisions.solver._replace(shift=shift)
    return decisions._replace(solver=solver, chromatic_offset=matrix[:, 0])


def _matching_index(fits: ChannelFit, channel: ChannelDescription) -> int:
    """Return the index of the fit with the nearest wavelength, or else with the channel's number."""
    if channel.metadata.emission and fits.channels[0].modality.name != "two-photon":
        return fits.nearest(channel.metadata.emission)
    if channel.number not in fits.numbers:
        raise ValueError(
            f"{channel.title} states no wavelength, and the fit has no channel {channel.number}. "
            "Pick another with `channel=`, or give one channel's folder as the PSF."
        )
    return fits.numbers.index(channel.number)


def _default_coverslip_plane(optics: AcquisitionOptics, plane_count: int) -> float:
    """Put the middle plane at the microscope's depth, or if that is 0, start at the coverslip."""
    step, depth = optics.spacing[0], float(optics.microscope.depth)
    if depth > 0:
        return (plane_count - 1) / 2 - depth / depth_per_stage_travel(optics.microscope) / step
    return 0.0 if step > 0 else plane_count - 1.0


def _at_emission_wavelength(
    scope: Microscope, channel: ChannelDescription, trust_metadata: bool
) -> Microscope:
    emission, wavelength = channel.metadata.emission, float(scope.wavelength)
    if emission and trust_metadata:
        return scope.at_wavelength(as_wavelength(emission))
    if emission and abs(emission / wavelength - 1) > _WAVELENGTH_TOLERANCE:
        mismatch = f"is at {1e3 * emission:.0f} nm, but gets the PSF at {1e3 * wavelength:.0f} nm"
        warnings.warn(f"{channel.title} {mismatch} that was given.", stacklevel=2)
    return scope


def _at_laser_wavelength(microscope: Microscope, channel: ChannelDescription) -> Microscope:
    """Use the laser's wavelength, because a two-photon PSF does not depend on the emission."""
    if float(microscope.wavelength) > _MIN_TWO_PHOTON_LASER_UM:
        return microscope
    if (laser := channel.metadata.excitation or 0) < _MIN_TWO_PHOTON_LASER_UM:
        raise ValueError(
            f"{channel.title} is two-photon, and does not state its laser. Give "
            '`modality="two-photon"`, with the laser\'s wavelength as `wavelength=`.'
        )
    return microscope.at_wavelength(as_wavelength(laser))


def _modality_from_metadata(channel: ChannelDescription, emission: float) -> Modality:
    """Return the stated modality, or the closest one that can be built from the metadata."""
    metadata, modality, assumptions = channel.metadata, Modality(), []
    if metadata.modality in ("confocal", "spinning-disk", "sted"):
        laser = metadata.excitation or round(_TYPICAL_EXCITATION_OVER_EMISSION * emission, 3)
        modality = Modality("confocal", laser, metadata.pinhole)
        assumptions += [] if metadata.excitation else [f"a laser of {1e3 * laser:.0f} nm"]
        assumptions += [] if metadata.pinhole else ["a pinhole of 1 Airy unit"]
    if assumptions or metadata.modality not in (None, modality.name):
        details = f" with {' and '.join(assumptions)}" if assumptions else ""
        warnings.warn(
            f"{channel.title} is {metadata.modality}, and gets a {modality.name} PSF{details}. "
            "To change that, give `modality=` and its settings.",
            stacklevel=2,
        )
    return modality
