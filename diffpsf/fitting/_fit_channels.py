"""`fit_channels` and `measure_channels`, which treat each colour channel of the same beads."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._types import Devices, Numbers, PartialSpacing, Progress
from ..imaging._camera import Camera
from ..imaging.modalities._modality import Modality, as_modality
from ..inference._solution import FitWarning
from ..methods._model import Model
from ..methods.polar._polar import Polar
from ..optics._microscope import Microscope, as_wavelength
from ..optics._pupil import Pupil
from ._channel_fit import Channel, ChannelFit
from ._fit import CountsWithSpacing, fit
from ._measure_widths import BeadRecording
from ._result import FitResult
from ._widths import BeadWidths
from .beads._specification import NUISANCES
from .detect._detections import NoBeadError

if TYPE_CHECKING:
    import optax


def fit_channels(
    stacks: Sequence[Numbers | CountsWithSpacing],
    microscope: Microscope,
    spacing: PartialSpacing | np.ndarray | None = None,
    *,
    wavelengths: Sequence[float | None] | None = None,
    progress: Progress | bool | None = None,
    z: Numbers | None = None,
    bead_diameter: float = 0.0,
    camera: Camera | None = None,
    free: Iterable[str] = ("zernike", "amplitude"),
    nuisance: Iterable[str] = NUISANCES,
    pupil: Pupil | None = None,
    modes: Iterable[int] | None = None,
    amplitude_modes: Iterable[int] | None = None,
    field_order: int = 0,
    modality: Modality | str = "widefield",
    method: Callable[..., Model] = Polar,
    optimizer: "optax.GradientTransformation | None" = None,
    mask: Numbers | None = None,
    window: int | None = None,
    max_beads: int = 300,
    max_steps: int = 2000,
    devices: Devices = None,
) -> ChannelFit[FitResult] | ChannelFit[BeadWidths]:
    """Fit a pupil to each colour channel of the same beads, and find the chromatic offsets.

    A channel that is empty or is not fluorescence is skipped, with a `FitWarning`. The arguments that
    are not listed below are passed to `fit` for every channel. Of those, `spacing` is (dz, dy, dx), with
    None for an unknown step, `nuisance` names the imperfections to fit, such as drift, `field_order` is
    the degree of the phase's variation over the field of view, and `window` is a bead's box in pixels.

    Beads of several µm give the offsets but no pupil, so each channel is then a `BeadWidths`.

    Args:
        stacks: A `Stack` or an array for each channel, all on the same voxels.
        microscope: The optics. Each channel uses its own wavelength, except under two-photon imaging.
        wavelengths: Each channel's emission in µm, where its stack does not state it.
    """
    stated = spacing, z, bead_diameter, camera, modality, mask
    recordings, skipped = _usable_channels(stacks, microscope, wavelengths, *stated)
    if large := _locate_large_beads(recordings, skipped, max_beads, for_pupil=True):
        return large
    # Each channel iterates over these, which would use up an iterator.
    free, nuisance = (tuple(n) if isinstance(n, Iterator) else n for n in (free, nuisance))
    modes, amplitude_modes = (None if m is None else tuple(m) for m in (modes, amplitude_modes))

    def report(callback: Progress, channel: int, description: str, fraction: float) -> None:
        callback(f"Channel {channel}. {description}", (channel + fraction) / len(stacks))

    def fit_channel(c: int) -> FitResult:
        return fit(
            stacks[c],
            recordings[c].microscope,
            spacing,
            z=z,
            bead_diameter=bead_diameter,
            camera=camera,
            free=free,
            nuisance=nuisance,
            pupil=pupil,
            modes=modes,
            amplitude_modes=amplitude_modes,
            field_order=field_order,
            modality=recordings[c].modality,
            method=method,
            optimizer=optimizer,
            mask=mask,
            window=window,
            max_beads=max_beads,
            max_steps=max_steps,
            progress=functools.partial(report, progress, c) if callable(progress) else progress,
            devices=devices,
        )

    return _for_each_channel(fit_channel, recordings, skipped)


def measure_channels(
    stacks: Sequence[Numbers | CountsWithSpacing],
    microscope: Microscope,
    spacing: PartialSpacing | np.ndarray | None = None,
    *,
    wavelengths: Sequence[float | None] | None = None,
    z: Numbers | None = None,
    bead_diameter: float = 0.0,
    camera: Camera | None = None,
    modality: Modality | str = "widefield",
    mask: Numbers | None = None,
    max_beads: int = 300,
) -> ChannelFit[BeadWidths]:
    """Measure the widths in each colour channel and the chromatic offsets, without fitting a pupil.

    The arguments are those of `fit_channels`, and each channel is measured as by `measure_widths`. Of
    beads of several µm, only the offsets are measured.
    """
    stated = spacing, z, bead_diameter, camera, modality, mask
    recordings, skipped = _usable_channels(stacks, microscope, wavelengths, *stated)
    if large := _locate_large_beads(recordings, skipped, max_beads, for_pupil=False):
        return large
    return _for_each_channel(
        lambda c: recordings[c].measure_small_beads(max_beads), recordings, skipped
    )


def _usable_channels(
    stacks: Sequence[Numbers | CountsWithSpacing],
    microscope: Microscope,
    wavelengths: Sequence[float | None] | None,
    spacing: PartialSpacing | np.ndarray | None,
    z: Numbers | None,
    bead_diameter: float,
    camera: Camera | None,
    modality: Modality | str,
    mask: Numbers | None,
) -> tuple[dict[int, BeadRecording], dict[int, str]]:
    """Return the fluorescent channels with their optics, and why the others are skipped, by index."""
    modality = as_modality(modality)
    if not isinstance(microscope, Microscope):
        remedy = "Fit a whole model to each colour with fit."
        raise ValueError(f"fit_channels needs a dp.Microscope. {remedy}")
    if wavelengths is not None and len(wavelengths) != len(stacks):
        raise ValueError(f"wavelengths has {len(wavelengths)} entries for {len(stacks)} channels.")
    arrays = [np.asarray(s.data if isinstance(s, CountsWithSpacing) else s) for s in stacks]
    if len(set(shapes := [array.shape for array in arrays])) != 1:
        raise ValueError(f"The channels have the shapes {shapes}; give one size for all.")
    recordings, skipped, two_photon = {}, {}, modality.name == "two-photon"
    for c, stack in enumerate(stacks):
        emission = None if wavelengths is None else wavelengths[c]
        emission = emission or getattr(stack, "wavelength", None)
        if reason := _reason_to_skip(stack, arrays[c], bool(emission) or two_photon):
            skipped[c] = reason
            continue
        scope, own_modality = microscope, modality
        if emission and not two_photon:
            scope = microscope.at_wavelength(as_wavelength(emission))
        if modality.excitation and (excitation := getattr(stack, "excitation", None)):
            own_modality = dataclasses.replace(modality, excitation=excitation)
        stated = spacing, z, bead_diameter, camera, own_modality, mask
        recordings[c] = BeadRecording.checked(stack, scope, *stated)
    return recordings, skipped


def _locate_large_beads(
    recordings: Mapping[int, BeadRecording],
    skipped: Mapping[int, str],
    max_beads: int,
    for_pupil: bool,
) -> ChannelFit[BeadWidths] | None:
    """Return the channels' offsets if the beads are too large to show the PSF, or else None."""
    found = {c: recording.large_spots(for_pupil) for c, recording in recordings.items()}
    if not (large := {c: spots[0] for c, spots in found.items() if spots is not None}):
        return None
    if len(recordings) == 1 or not any(large.values()):
        recordings[min(large)].require_small_beads(for_pupil)  # This raises, and says why.
    # The size from one channel helps to find the beads in a dim or dirty one.
    size = float(np.median([spots[0].diameter for spots in large.values() if spots]))
    others = {c: recordings[c]._replace(bead_diameter=size) for c in found.keys() - large.keys()}
    large |= {c: (other.large_spots(for_pupil=False) or [[]])[0] for c, other in others.items()}
    if others and sum(any(not spot.flaw for spot in spots) for spots in large.values()) < 2:
        return None  # An object that shows in one colour only is no bead for aligning colours.

    def locate(c: int) -> BeadWidths:
        return recordings[c].locate_large_beads(large[c], max_beads)

    return _for_each_channel(locate, recordings, skipped, "it shows no whole large bead")


def _for_each_channel(
    measure: Callable[[int], Channel],
    numbers: Iterable[int],
    skipped: Mapping[int, str],
    without_beads: str = "it is empty: no bead stands out from its noise",
) -> ChannelFit[Channel]:
    """Measure the channels, and warn of those that are skipped or have no offset."""
    results, skipped = {}, dict(skipped)
    for c in numbers:
        try:
            results[c] = measure(c)
        except NoBeadError:
            skipped[c] = without_beads
    skipped = dict(sorted(skipped.items()))
    if not results:
        reasons = "; ".join(f"channel {c}: {reason}" for c, reason in skipped.items())
        raise ValueError(f"No channel can be fitted ({reasons}).")
    for c, reason in skipped.items():
        warnings.warn(f"Channel {c} is skipped, since {reason}.", FitWarning, stacklevel=3)
    result = ChannelFit(tuple(results.values()), tuple(results), skipped)
    for message in result._pairing_warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return result


def _reason_to_skip(stack: object, counts: np.ndarray, has_wavelength: bool) -> str | None:
    low, median, high = np.quantile(counts, [0, 0.5, 1])
    if low == high:
        return "it is empty: all its voxels have one value"
    # Fluorescent beads are only brighter than the background, but brightfield also has darker voxels.
    noise = np.median(np.abs(np.diff(counts[len(counts) // 2].astype(float)))) + 1e-3 * (high - low)
    has_dark_voxels = median - np.quantile(counts, 1e-4) > max(8 * noise, 0.3 * (high - median))
    if getattr(stack, "modality", None) == "brightfield" or has_dark_voxels:
        return "it is brightfield, not fluorescence"
    return None if has_wavelength else "it states no wavelength; give one with `wavelengths=`"
