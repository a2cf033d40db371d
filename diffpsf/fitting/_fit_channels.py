"""`fit_channels`, which fits a pupil to each colour channel of the same beads."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from ._channel_fit import ChannelFit
from ._fit import CountsWithSpacing, fit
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
) -> ChannelFit:
    """Fit a pupil to each colour channel of the same beads, and find the chromatic offsets.

    A channel that is empty or is not fluorescence is skipped, with a `FitWarning`. The arguments that
    are not listed below are passed to `fit` for every channel. Of those, `spacing` is (dz, dy, dx), with
    None for an unknown step, `nuisance` names the imperfections to fit, such as drift, `field_order` is
    the degree of the phase's variation over the field of view, and `window` is a bead's box in pixels.

    Args:
        stacks: A `Stack` or an array for each channel, all on the same voxels.
        microscope: The optics. Each channel uses its own wavelength, except under two-photon imaging.
        wavelengths: Each channel's emission in µm, where its stack does not state it.
    """
    modality = as_modality(modality)
    if not isinstance(microscope, Microscope):
        remedy = "Fit a whole model to each colour with fit."
        raise ValueError(f"fit_channels needs a dp.Microscope. {remedy}")
    if wavelengths is not None and len(wavelengths) != len(stacks):
        raise ValueError(f"wavelengths has {len(wavelengths)} entries for {len(stacks)} channels.")
    arrays = [np.asarray(s.data if isinstance(s, CountsWithSpacing) else s) for s in stacks]
    if len(set(shapes := [array.shape for array in arrays])) != 1:
        raise ValueError(f"The channels have the shapes {shapes}; give one size for all.")

    def report(callback: Progress, channel: int, description: str, fraction: float) -> None:
        callback(f"Channel {channel}. {description}", (channel + fraction) / len(stacks))

    # Each channel iterates over these, which would use up an iterator.
    free, nuisance = (tuple(n) if isinstance(n, Iterator) else n for n in (free, nuisance))
    modes, amplitude_modes = (None if m is None else tuple(m) for m in (modes, amplitude_modes))
    fits, skipped, two_photon = {}, {}, modality.name == "two-photon"
    for c, stack in enumerate(stacks):
        emission = None if wavelengths is None else wavelengths[c]
        emission = emission or getattr(stack, "wavelength", None)
        if reason := _reason_to_skip(stack, arrays[c], bool(emission) or two_photon):
            skipped[c] = reason
            continue
        scope, channel_modality = microscope, modality
        if emission and not two_photon:
            scope = microscope.at_wavelength(as_wavelength(emission))
        if modality.excitation and (excitation := getattr(stack, "excitation", None)):
            channel_modality = dataclasses.replace(modality, excitation=excitation)
        try:
            fits[c] = fit(
                stack,
                scope,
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
                modality=channel_modality,
                method=method,
                optimizer=optimizer,
                mask=mask,
                window=window,
                max_beads=max_beads,
                max_steps=max_steps,
                progress=functools.partial(report, progress, c) if callable(progress) else progress,
                devices=devices,
            )
        except NoBeadError:
            skipped[c] = "it is empty: no bead stands out from its noise"
    if not fits:
        reasons = "; ".join(f"channel {c}: {reason}" for c, reason in skipped.items())
        raise ValueError(f"No channel can be fitted ({reasons}).")
    for c, reason in skipped.items():
        warnings.warn(f"Channel {c} is skipped, since {reason}.", FitWarning, stacklevel=2)
    result = ChannelFit(tuple(fits.values()), tuple(fits), skipped)
    for c, registration in zip(fits, result.registrations, strict=True):
        if not len(registration.pairs):  # Each pair is one bead, in this and the first channel.
            cause = f"Channel {c} has no bead in common with channel {min(fits)}"
            message = f"{cause}, so its offset is unknown. Use beads that shine in all colours."
            warnings.warn(message, FitWarning, stacklevel=2)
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
