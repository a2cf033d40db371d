"""Whether another z step, another scale or sectioning explains the stack clearly better."""

from typing import NamedTuple

import numpy as np

from ...imaging._bead_model import sectioning_terms
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from . import _thresholds as thresholds
from ._finding import Finding

_MAX_AXIAL_POWER = 2.5


class Scales(NamedTuple):
    """The true pixel and z step over the stated ones, as logarithms."""

    values: np.ndarray
    covariance: np.ndarray


def input_powers(scope: Microscope) -> dict[str, np.ndarray]:
    """For each input, the powers of its error by which the pixel and the z step seem wrong.

    A higher NA narrows the PSF by its first power, and shortens it by its second if it is low.
    """
    sine = float(scope.rim / scope.n_immersion)
    axial = min(1 + 1 / np.sqrt(1 - sine**2), _MAX_AXIAL_POWER)
    powers = {"z step": (0, 1), "pixel": (1, 0), "NA": (1, axial), "wavelength": (-1, -1)}
    return {name: np.array(pair, float) for name, pair in powers.items()}


def project_scales(
    scales: Scales, scope: Microscope, scanned: bool
) -> dict[str, tuple[float, float]]:
    """For each input, the log factor that best gives the scales, and its χ² above the best input's.

    The best comes first. It is empty if the scales are within their errors of the stated ones.
    """
    powers, found = input_powers(scope), scales.values
    own = thresholds.SCALE_ERROR**2 * np.eye(2) + np.diag(
        [0, scanned * thresholds.SCANNED_LENGTH_ERROR**2]
    )
    aperture = thresholds.APERTURE_SCALE_ERROR * powers["NA"]
    weight = np.linalg.inv(scales.covariance + own + np.outer(aperture, aperture))
    if found @ weight @ found < thresholds.SIGNIFICANT_SCALE**2:
        return {}
    amounts = {name: (way @ weight @ found) / (way @ weight @ way) for name, way in powers.items()}
    rests = {name: found - amounts[name] * way for name, way in powers.items()}
    misses = sorted((rest @ weight @ rest, name) for name, rest in rests.items())
    return {name: (float(amounts[name]), float(miss - misses[0][0])) for miss, name in misses}


def scale_finding(
    suspects: dict[str, float], scales: Scales, scope: Microscope, pixel: float, step: float
) -> Finding:
    """`suspects` holds the factor on each input that explains the stack, the likeliest first."""
    (best, factor), (lateral, axial) = next(iter(suspects.items())), np.exp(scales.values)
    stated = {
        "z step": (step, ".3g", " µm"),
        "pixel": (1e3 * pixel, ".0f", " nm"),
        "NA": (float(scope.na), ".2f", ""),
        "wavelength": (1e3 * float(scope.wavelength), ".0f", " nm"),
    }
    guesses = "; or the ".join(
        f"{name} looks like {value * suspects[name]:{form}}{unit}, not {value:{form}}"
        for name, (value, form, unit) in ((name, stated[name]) for name in suspects)
    )
    text = (
        f"The {guesses}. The beads fit best with the lengths {lateral:.2f} times as stated across, "
        f"and {axial:.2f} times along z."
    )
    grave = bool(
        abs(np.log(factor))
        > (thresholds.GRAVE_Z_STEP if best == "z step" else thresholds.GRAVE_SCALE)
    )
    text += "" if grave else " The errors cover a difference of this size."
    if best == "z step":
        cure = "Check the stage's step and the immersion's index, or free 'z_step'."
        return Finding("z_step", f"{text} {cure}", step * factor, grave)
    cure = (
        "Check the pixel size (camera pixel × binning / magnification), the NA and the wavelength."
    )
    return Finding("scale", f"{text} {cure}", pixel * float(lateral), grave)


def aperture_finding(start: Pupil, scope: Microscope, fitted: Pupil) -> Finding | None:
    """The amplitude's modes can hide an NA that is stated too high, by darkening the pupil's rim."""
    radius = np.sqrt((np.arange(200) + 0.5) / 200)
    x, y = (np.outer(radius, way(2 * np.pi * np.arange(32) / 32)) for way in (np.cos, np.sin))

    def holding_most(pupil: Pupil) -> float:
        light = np.cumsum(np.mean(np.abs(pupil.apodization(x, y)) ** 2, axis=1))
        return float(np.interp(thresholds.APERTURE_LIGHT * light[-1], light, radius))

    share, na = holding_most(fitted) / holding_most(start), float(scope.na)
    if share > thresholds.MIN_APERTURE or fitted.pixelwise is not None:
        return None
    return Finding(
        "scale",
        f"The NA looks like {share * na:.2f}, not {na:.2f}: the pupil is dark beyond that. Check the NA "
        "and any iris, and the pixel size and the wavelength.",
    )


def light_lost(reach: float) -> np.ndarray:
    """The terms whose product with the sectioning is the loss at the edge of what can be judged."""
    return sectioning_terms(np.array([min(reach, thresholds.SECTIONING_REACH)]))[0]


def is_sectioned(sectioning: np.ndarray, covariance: np.ndarray, reach: float) -> bool:
    """`reach` is the scan's, from the focus, in depths of focus."""
    # Where no light is left, the loss has no upper bound, so nearer planes tell it better.
    nearer = sectioning_terms(
        min(reach, thresholds.SECTIONING_REACH) * np.array([1, 0.7, 0.5, 0.35])
    )
    errors = np.sqrt(np.diag(nearer @ covariance @ nearer.T))
    return bool(
        np.any(
            nearer @ sectioning
            > np.maximum(thresholds.SECTIONED_LOSS, thresholds.SIGNIFICANT_SCALE * errors)
        )
    )


def sectioning_finding(
    sectioning: np.ndarray, reach: float, depth: float, expected: bool
) -> Finding:
    """`depth` is that of the focus, in µm. If sectioning was `expected`, it undermines nothing."""
    distance = np.linspace(0, reach, 400)
    light = np.exp(-sectioning_terms(distance) @ sectioning)
    edge = min(reach, thresholds.SECTIONING_REACH)
    width = 2 * depth * float(distance[np.argmax(light < 0.5)]) if light.min() < 0.5 else None
    section = f", as in a section {width:.2g} µm thick (FWHM)" if width else ""
    text = (
        f"The planes lose {1 - np.interp(edge, distance, light):.0%} of their light within "
        f"{edge * depth:.2g} µm of the focus{section}. That is fitted, and a widefield microscope "
        "loses none."
    )
    if not expected:
        text += (
            " Under a light sheet, add 'sectioning' to the nuisances to get a verdict. Behind a "
            "pinhole or a spinning disk, use the confocal modality."
        )
    return Finding("sectioning", text, width, undermines=not expected)
