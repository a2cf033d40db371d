"""`fit_channels`: a fit for each colour of the same beads."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from .._progress import no_progress
from .._types import Foreign, Numbers, Progress
from ..imaging.modalities._modality import as_modality
from ..inference._solution import FitWarning
from ..optics._microscope import Microscope, as_wavelength
from ._channel_fit import ChannelFit
from ._fit import fit
from ._result import FitResult
from .detect._survey import NoBeadError


def fit_channels(
    stacks: Sequence[Foreign],
    microscope: Microscope,
    spacing: Numbers | None = None,
    *,
    wavelengths: Sequence[float | None] | None = None,
    progress: Progress | bool | None = None,
    **options: Foreign,
) -> ChannelFit:
    """Fit a pupil to each colour of the same beads, and find the chromatic offsets.

    A channel that is empty or is not fluorescence is skipped, with a `FitWarning`.

    Args:
        stacks: A `Stack` or an array for each channel, all on the same voxels.
        microscope: The optics. Each channel replaces their wavelength by its own, but for two-photon.
        spacing: As for `fit`, as are `progress` and all `options`.
        wavelengths: Each channel's emission in µm, where its stack does not bring it.
    """
    report, modality = (
        progress if callable(progress) else no_progress,
        as_modality(options.pop("modality", "widefield")),
    )
    if not isinstance(microscope, Microscope):
        raise ValueError(
            "fit_channels needs a dp.Microscope. Fit a whole model to each colour with fit."
        )
    if wavelengths is not None and len(wavelengths) != len(stacks):
        raise ValueError(f"wavelengths has {len(wavelengths)} entries for {len(stacks)} channels.")
    arrays = [np.asarray(s.data if hasattr(s, "spacing") else s) for s in stacks]
    if len({array.shape for array in arrays}) != 1:
        raise ValueError(
            f"The channels have the shapes {[a.shape for a in arrays]}; give one size for all."
        )
    fits: dict[int, FitResult] = {}
    skipped: dict[int, str] = {}
    for c, stack in enumerate(stacks):
        colour = (None if wavelengths is None else wavelengths[c]) or getattr(
            stack, "wavelength", None
        )
        if reason := _unfit(stack, arrays[c], bool(colour) or modality.name == "two-photon"):
            skipped[c] = reason
            continue
        scope, imaging = microscope, modality
        if colour and modality.name != "two-photon":
            scope = microscope.at_wavelength(as_wavelength(colour))
        if modality.excitation and getattr(stack, "excitation", None):
            imaging = dataclasses.replace(modality, excitation=stack.excitation)

        def tick(text: str, share: float, c: int = c) -> None:
            report(f"Channel {c}. {text}", (c + share) / len(stacks))

        try:
            fits[c] = fit(
                stack,
                scope,
                spacing,
                modality=imaging,
                progress=tick if callable(progress) else progress,
                **options,
            )
        except NoBeadError:
            skipped[c] = "it is empty: no bead stands out from its noise"
    if not fits:
        reasons = "; ".join(f"channel {c}: {reason}" for c, reason in skipped.items())
        raise ValueError(f"No channel can be fitted ({reasons}).")
    for c, reason in skipped.items():
        warnings.warn(f"Channel {c} is skipped, since {reason}.", FitWarning, stacklevel=2)
    result = ChannelFit(tuple(fits.values()), tuple(fits), skipped)
    for c, one in zip(fits, result.registrations, strict=True):
        if not len(one.pairs):
            warnings.warn(
                f"Channel {c} has no bead in common with channel {min(fits)}, so its offset is "
                "unknown. Use beads that shine in all colours.",
                FitWarning,
                stacklevel=2,
            )
    return result


def _unfit(stack: Foreign, counts: np.ndarray, has_colour: bool) -> str:
    """Why a channel cannot be fitted, if that is plain beforehand."""
    low, middle, high = np.quantile(counts, [0, 0.5, 1])
    if low == high:
        return "it is empty: all its voxels have one value"
    # Fluorescent beads only add light, and in transmission they also take some away.
    noise = np.median(np.abs(np.diff(counts[len(counts) // 2].astype(float)))) + 1e-3 * (high - low)
    dark = middle - np.quantile(counts, 1e-4)
    if getattr(stack, "modality", None) == "brightfield" or dark > max(
        8 * noise, 0.3 * (high - middle)
    ):
        return "it is brightfield, not fluorescence"
    return (
        "" if has_colour else "it states no wavelength; give one with --wavelengths (wavelengths=)"
    )
