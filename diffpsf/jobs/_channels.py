"""Choosing each channel's PSF and settings, from the user's arguments and the image's metadata.

This is the part of deconvolution that is common to arrays and files. The PSF may come from a bead fit
(`FitResult`), one such fit per colour (`ChannelFit`), a `Microscope`, or an image of the PSF (`Stack`).
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Progress
from ..deconvolution._decisions import PASS_THROUGH, ChannelDecisions, DeconvolutionOptions, decide
from ..deconvolution._psf_image import as_kernel
from ..deconvolution._psf_on_image import AcquisitionOptics, depth_per_stage_travel
from ..deconvolution._volume import LazyVolume
from ..deconvolution.learned._network import DeconvolutionNetwork
from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult
from ..fitting._widths import BeadWidths
from ..imaging.modalities._modality import Modality, as_modality
from ..io._stack import Stack
from ..io._volumes import VolumeSeries
from ..optics._microscope import Microscope, as_wavelength
from ..optics._pupil import Pupil
from ._alignment import plan_move
from ._channel_description import WAVELENGTH_TOLERANCE, ChannelDescription, complete_spacing

_TYPICAL_EXCITATION_OVER_EMISSION = 0.94
_MIN_TWO_PHOTON_LASER_UM = 0.68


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
        if isinstance(psf.channels[0] if isinstance(psf, ChannelFit) else psf, BeadWidths):
            raise ValueError(
                "These beads were measured without fitting a pupil, so they give no PSF. Fit small "
                "beads in full, or give the optics. `diffpsf align` can use their colour offsets."
            )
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
        psf = psf.channels[channel.index_in(psf)] if isinstance(psf, ChannelFit) else psf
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
    beads = source.psf if source.align and isinstance(source.psf, ChannelFit) else None
    moves = {i: plan_move(beads, channels[i]) for i in psfs} if beads else {}
    decisions = [PASS_THROUGH] * len(channels)  # A channel without a PSF is copied unchanged.
    for i, psf in psfs.items():
        decisions[i] = decide(volumes[i], psf, channels[i].checked_spacing(), options, progress)
        if move := moves.get(i):
            solver = decisions[i].solver._replace(shift=move.shift)
            decisions[i] = decisions[i]._replace(solver=solver, alignment=move.note)
    return decisions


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
    if emission and abs(emission / wavelength - 1) > WAVELENGTH_TOLERANCE:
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
