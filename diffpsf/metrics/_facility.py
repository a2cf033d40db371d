"""The theoretical PSF widths that imaging facilities compare their measurements with."""

import math


def facility_fwhm(
    modality: str, na: float, n_immersion: float, emission: float, excitation: float | None = None
) -> tuple[float, float, float]:
    """Return the (z, y, x) FWHM in µm by the formulas of MetroloJ_QC 1.3, which are rules of thumb.

    Args:
        modality: "widefield", "confocal", "spinning-disk" or "two-photon".
        emission: The emission wavelength in µm.
        excitation: The laser's wavelength in µm, which the confocal and two-photon formulas use instead.
    """
    if modality in ("confocal", "two-photon") and not excitation:
        raise ValueError(f"The {modality} formula needs the laser's wavelength from `excitation=`.")
    laser, cap_height = excitation or emission, n_immersion - math.sqrt(n_immersion**2 - na**2)
    two_photon_factor = 0.383 / na**0.91 if na > 0.7 else 0.377 / na
    widths = {
        "widefield": (1.77 * n_immersion * emission / na**2, 0.51 * emission / na),
        "confocal": (0.88 * laser / cap_height, 0.51 * laser / na),
        "spinning-disk": (emission / cap_height, 0.51 * emission / na),
        "two-photon": (0.626 * laser / cap_height, laser * two_photon_factor),
    }
    if modality not in widths:
        raise ValueError(f"There is no formula for {modality!r}. Choose from {', '.join(widths)}.")
    axial, lateral = widths[modality]
    return axial, lateral, lateral
