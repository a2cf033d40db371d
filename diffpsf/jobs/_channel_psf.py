"""Which PSF a channel gets, from what the user gives and what its file states."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

from .._types import Foreign, Steps
from ..deconvolution._choices import Choice, Settings
from ..deconvolution._psf_image import as_kernel
from ..deconvolution._psf_on_image import Optics, depth_per_step
from ..deconvolution.learned._network import DeconvolutionNetwork
from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult
from ..imaging.modalities._modality import Modality, as_modality
from ..io._source import Channel
from ..io._stack import Stack
from ..io._volumes import Volumes
from ..metrics._focus import psf_centre
from ..optics._grid import Grid
from ..optics._microscope import Microscope, as_wavelength
from ..optics._pupil import Pupil

_STOKES = 0.94
"""A typical laser's wavelength over its dye's emission."""
_INFRARED = 0.68
"""In µm. A two-photon laser is longer than this."""
_SAME_COLOUR = 0.03
_SCANNED = ("confocal", "spinning-disk", "sted")


class PsfSource(NamedTuple):
    """The arguments of `deconvolve_file` by these names."""

    psf: FitResult | ChannelFit | Microscope | Stack
    pupil: Pupil | None
    modality: Modality | None
    coverslip_plane: float | None
    align: bool = False

    @classmethod
    def of(
        cls,
        psf: object,
        pupil: Pupil | None,
        modality: object,
        plane: float | None,
        settings: Settings,
        align: bool = False,
    ) -> tuple["PsfSource", Settings]:
        """From what the user has given. A network alone brings its own optics."""
        if isinstance(psf, DeconvolutionNetwork):
            settings, pupil, psf = settings._replace(network=psf), psf.pupil, psf.microscope
        imaging = None if modality is None else as_modality(modality)
        if imaging is None and settings.network and settings.network.modality != Modality():
            imaging = settings.network.modality
        if not isinstance(psf, FitResult | ChannelFit | Microscope | Stack):
            raise ValueError(
                f"psf is a {type(psf).__name__}; give a fit, a dp.Microscope or a dp.Stack."
            )
        if isinstance(psf, Stack) and (imaging not in (None, Modality()) or plane is not None):
            raise ValueError(
                "A sampled PSF is used as it is, so leave out the modality and the coverslip."
            )
        if isinstance(psf, Stack) and settings.refine:
            raise ValueError("Refining needs widefield optics or a saved widefield fit.")
        if plane is not None and not np.isfinite(plane):
            raise ValueError(f"coverslip_plane={plane} must be a plane's number.")
        if align and not isinstance(psf, ChannelFit):
            raise ValueError("Aligning needs a fit of several colours as the PSF.")
        return cls(psf, pupil, imaging, plane, align), settings

    def identity(self) -> list:
        """Without what does not matter, such as where the PSF's file lay."""
        names = ("microscope", "pupil", "modality", "data", "spacing")
        parts = self.psf.channels if isinstance(self.psf, ChannelFit) else [self.psf]
        essence = [
            p if isinstance(p, Microscope) else [getattr(p, n, None) for n in names] for p in parts
        ]
        return [essence, *self[1:]]

    def aligned(self, choice: Choice, volumes: Volumes, number: int) -> Choice:
        """With the shift that undoes the channel's chromatic offset, if that is asked for."""
        if not (self.align and isinstance(colours := self.psf, ChannelFit)):
            return choice
        place = _place(colours, volumes, number)
        matrix = colours.registrations[place].matrix.copy()
        if np.isnan(matrix).any():
            raise ValueError(
                f"The fit has no offset for channel {volumes.channels[number]}. Leave out --align."
            )
        # A restoration puts a point at its PSF's centre, and the offsets are those of paraxial foci.
        own, first = (
            psf_centre(f.microscope, f.pupil)
            for f in (colours.channels[place], colours.channels[0])
        )
        matrix[0, 0] += own - first
        steps, middle = np.array(_steps(volumes)), (np.array(volumes.shape[1:]) - 1) / 2
        shift = matrix * [1, *steps[1:]] / steps[:, None] * (np.array(volumes.shape) > 1)[:, None]
        shift[:, 0] -= shift[:, 1:] @ middle
        moved = ", ".join(f"{0 - 1e3 * offset:.0f}" for offset in matrix[:, 0])
        notes = choice.notes | {"aligned": f"moved by ({moved}) nm in (z, y, x) at the centre"}
        return choice._replace(recipe=dataclasses.replace(choice.recipe, shift=shift), notes=notes)

    def for_channel(self, volumes: Volumes, number: int, given: Settings) -> Optics | np.ndarray:
        """Optics at the depths that the image spans, or a kernel on its voxels."""
        if isinstance(psf := self.psf, Stack):
            name = psf.origin.get("file", "The PSF")
            have = checked_steps(psf.spacing, psf.data.shape, name, "--psf-pixel and --psf-z-step")
            largest = given.psf_shape or tuple(2 * n - 1 for n in volumes.shape)
            return as_kernel(psf.data, have, _steps(volumes), largest, name)
        optics = self.optics(volumes, number, given.network is not None)
        if optics.scope.n_sample == optics.scope.n_immersion:
            return optics
        plane = self.coverslip_plane
        if plane is None and not (given.iterations and given.psf_shape):
            plane = _coverslip_plane(optics, volumes.shape[0])
        return optics._replace(coverslip_plane=plane)

    def optics(self, volumes: Volumes, number: int, own_colour: bool = False) -> Optics:
        """With the channel's own wavelength and modality."""
        channel, psf = volumes.header.channels[number], self.psf
        assert not isinstance(psf, Stack)
        psf = psf.channels[_place(psf, volumes, number)] if isinstance(psf, ChannelFit) else psf
        own_colour |= isinstance(psf, FitResult) or len(volumes.channels) > 1
        scope, pupil = (
            (psf.microscope, psf.pupil)
            if isinstance(psf, FitResult)
            else (psf, self.pupil or Pupil())
        )
        if isinstance(psf, FitResult):
            psf._warn_if_custom("deconvolution")
        modality = self.modality
        if (
            isinstance(psf, FitResult)
            and psf.modality.name != "widefield"
            and modality in (None, Modality())
        ):
            modality = psf.modality
        name = f"Channel {volumes.channels[number]} of {volumes.path.name}"
        if (modality.name if modality else channel.modality) == "two-photon":
            scope, modality = (
                _with_laser(scope, channel, name, modality is None),
                Modality("two-photon"),
            )
        else:
            scope = _with_emission(scope, channel, name, own_colour)
            modality = modality or _as_stated(channel, float(scope.wavelength), name)
            if own_colour and modality.excitation and channel.excitation:
                modality = dataclasses.replace(modality, excitation=channel.excitation)
        return Optics(scope, pupil, modality, _steps(volumes))


def _place(colours: ChannelFit, volumes: Volumes, number: int) -> int:
    """The fit of the nearest wavelength, or for a channel that states none, of the same number."""
    channel, emission = volumes.channels[number], volumes.wavelengths[number]
    if emission and colours.channels[0].modality.name != "two-photon":
        return colours.nearest(emission)
    if channel not in colours.numbers:
        raise ValueError(
            f"Channel {channel} of {volumes.path.name} states no wavelength, and the fit has no "
            f"channel {channel}. Pick another with --channel, or give one channel's folder as the PSF."
        )
    return colours.numbers.index(channel)


def _steps(volumes: Volumes) -> Foreign:
    cure = "spacing= (--pixel and --z-step)"
    return checked_steps(volumes.spacing, volumes.shape, volumes.path.name, cure)


def checked_steps(spacing: Steps, shape: tuple[int, ...], name: object, cure: str) -> Foreign:
    """A single plane needs no z step."""
    steps = (1.0 if shape[0] == 1 else spacing[0], *spacing[1:])
    if None in steps:
        raise ValueError(f"Missing voxel size in {name}. Give it with {cure}.")
    return Grid((1, 1, 1), steps).spacing


def _coverslip_plane(optics: Optics, planes: int) -> float:
    """A stated depth is that of the middle plane. Without one, the stack starts at the coverslip."""
    step, depth = optics.spacing[0], float(optics.scope.depth)
    if depth > 0:
        return (planes - 1) / 2 - depth / depth_per_step(optics.scope) / step
    return 0.0 if step > 0 else planes - 1.0


def _with_emission(scope: Microscope, channel: Channel, name: str, own_colour: bool) -> Microscope:
    if channel.emission and own_colour:
        return scope.at_wavelength(as_wavelength(channel.emission))
    if channel.emission and abs(channel.emission / float(scope.wavelength) - 1) > _SAME_COLOUR:
        warnings.warn(
            f"{name} is at {1e3 * channel.emission:.0f} nm, but gets the PSF at "
            f"{1e3 * float(scope.wavelength):.0f} nm that was given.",
            stacklevel=2,
        )
    return scope


def _with_laser(scope: Microscope, channel: Channel, name: str, from_file: bool) -> Microscope:
    """A two-photon PSF is that of the laser, whatever the dye emits."""
    if not from_file or float(scope.wavelength) > _INFRARED:
        return scope
    if (channel.excitation or 0) < _INFRARED:
        raise ValueError(
            f"{name} is two-photon, and does not state its laser. Give --modality two-photon, with "
            "the laser's wavelength as --wavelength."
        )
    return scope.at_wavelength(as_wavelength(channel.excitation or 0))


def _as_stated(channel: Channel, emission: float, name: str) -> Modality:
    """The file's modality, or the nearest that it says enough for."""
    stated, modality, assumed = channel.modality, Modality(), []
    if stated in _SCANNED:
        laser = channel.excitation or round(_STOKES * emission, 3)
        modality = Modality("confocal", laser, channel.pinhole)
        assumed += [f"a laser of {1e3 * laser:.0f} nm"] * (not channel.excitation)
        assumed += ["a pinhole of 1 Airy unit"] * (not channel.pinhole)
    if assumed or stated not in (None, modality.name):
        warnings.warn(
            f"{name} is {stated}, and gets a {modality.name} PSF"
            f"{' with ' * bool(assumed)}{' and '.join(assumed)}. Say better with --modality and "
            "its settings.",
            stacklevel=2,
        )
    return modality
