"""Measures of a PSF's quality, and of how well a method computes it."""

from ._accuracy import (
    error_map,
    integrated_intensity,
    missing_cone,
    otf,
    reference_window,
    relative_square_error,
    wrap_around_error,
)
from ._comparison import Score, compare
from ._focus import (
    Focus,
    best_focus,
    facility_fwhm,
    focus_quality,
    fwhm,
    nyquist,
    radial_profile,
    strehl_ratio,
    wavefront,
)

__all__ = [
    "Focus",
    "Score",
    "best_focus",
    "compare",
    "error_map",
    "facility_fwhm",
    "focus_quality",
    "fwhm",
    "integrated_intensity",
    "missing_cone",
    "nyquist",
    "otf",
    "radial_profile",
    "reference_window",
    "relative_square_error",
    "strehl_ratio",
    "wavefront",
    "wrap_around_error",
]
