"""Findings (messages to the user) about a wrong z step, pixel, NA or wavelength, and about sectioning.

Sectioning is the loss of light away from the focus, as under a light sheet. The logarithm of that loss
is `sectioning_terms(defocus) @ coefficients`, with the defocus in depths of focus. A `Finding` holds a
kind, a message, an estimate of the right value, and whether the problem `undermines` the fit so much
that the report gives no verdict on the objective.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...imaging._bead_model import sectioning_terms
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from . import _thresholds as thresholds
from ._status import Finding

_MAX_AXIAL_EXPONENT = 2.5


class LogScales(NamedTuple):
    """The logarithms of the fitted pixel and z step over the stated ones."""

    values: Float[np.ndarray, "2"]
    covariance: Float[np.ndarray, "2 2"]


def scale_exponents(scope: Microscope) -> dict[str, Float[np.ndarray, "2"]]:
    """Return exponents (a, b): an input that is off by f scales the PSF by fᵃ laterally and fᵇ axially.

    The PSF's width is proportional to 1 / NA. At a low NA, its length is proportional to 1 / NA².
    """
    sine = float(scope.rim / scope.n_immersion)  # `rim` is the pupil's radius, usually the NA.
    axial = min(1 + 1 / np.sqrt(1 - sine**2), _MAX_AXIAL_EXPONENT)
    exponents = {"z step": (0, 1), "pixel": (1, 0), "NA": (1, axial), "wavelength": (-1, -1)}
    return {name: np.array(pair, float) for name, pair in exponents.items()}


def rank_wrong_inputs(
    scales: LogScales, scope: Microscope, scanned: bool
) -> dict[str, tuple[float, float]]:
    """Explain the fitted scales by each input alone, by generalised least squares.

    Returns each input's log factor and its χ² above the best input's, with the best input first. The
    result is empty if the scales do not differ significantly from the stated ones. `scanned` says
    that the microscope scans a focus, as a confocal does. The PSF's length along z then also depends on
    the pinhole and the laser beam's width, which are seldom known, so the axial scale is less certain.
    """
    exponents, fitted = scale_exponents(scope), scales.values
    axial = scanned * thresholds.SCANNED_LENGTH_UNCERTAINTY**2
    systematic = thresholds.SCALE_UNCERTAINTY**2 * np.eye(2) + np.diag([0, axial])
    aperture = thresholds.APERTURE_UNCERTAINTY * exponents["NA"]  # A dim rim mimics a lower NA.
    weight = np.linalg.inv(scales.covariance + systematic + np.outer(aperture, aperture))
    if fitted @ weight @ fitted < thresholds.MIN_INPUT_SIGNIFICANCE**2:
        return {}
    factors = {name: (e @ weight @ fitted) / (e @ weight @ e) for name, e in exponents.items()}
    residuals = {name: fitted - factors[name] * e for name, e in exponents.items()}
    ranking = sorted((residual @ weight @ residual, name) for name, residual in residuals.items())
    return {name: (float(factors[name]), float(chi2 - ranking[0][0])) for chi2, name in ranking}


def scale_finding(
    suspects: dict[str, float],
    scales: LogScales,
    scope: Microscope,
    pixel: float,
    step: float,
    is_decisive: bool = True,
) -> Finding:
    """Word the finding. `suspects` has the factor on each input that may be wrong, likeliest first.
    `is_decisive` says that correcting the input explains most of what the model misses."""
    (likeliest, factor), (lateral, axial) = next(iter(suspects.items())), np.exp(scales.values)
    inputs = {  # Each has its stated value, its number format and its unit.
        "z step": (step, ".3g", " µm"),
        "pixel": (1e3 * pixel, ".0f", " nm"),
        "NA": (float(scope.na), ".2f", ""),
        "wavelength": (1e3 * float(scope.wavelength), ".0f", " nm"),
    }
    guesses = "; or the ".join(
        f"{name} looks like {value * suspects[name]:{spec}}{unit}, not {value:{spec}}"
        for name, (value, spec, unit) in ((name, inputs[name]) for name in suspects)
    )
    text = f"The {guesses}. The beads fit best if lateral distances are {lateral:.2f} times"
    text += f" as large as stated, and axial distances {axial:.2f} times."
    limit = thresholds.MAX_Z_STEP_ERROR if likeliest == "z step" else thresholds.MAX_SCALE_ERROR
    serious = is_decisive and bool(abs(np.log(factor)) > limit)
    text += "" if is_decisive else " That explains only part of what the model misses."
    text += "" if serious else " The standard errors allow for a difference of this size."
    if likeliest == "z step":
        text += " Check the stage's step and the immersion's index, or add 'z_step' to `free=`."
        return Finding("z_step", text, step * factor, serious)
    causes = "the pixel size (camera pixel × binning / magnification), the NA and the wavelength"
    return Finding("scale", f"{text} Check {causes}.", pixel * float(lateral), serious)


def aperture_finding(start: Pupil, scope: Microscope, fitted: Pupil) -> Finding | None:
    """Detect an overstated NA that the fitted amplitude has hidden by darkening the pupil's rim."""
    radius, azimuth = np.sqrt((np.arange(200) + 0.5) / 200), 2 * np.pi * np.arange(32) / 32
    x, y = np.outer(radius, np.cos(azimuth)), np.outer(radius, np.sin(azimuth))

    def encircling_radius(pupil: Pupil) -> float:
        energy = np.cumsum(np.mean(np.abs(pupil.apodization(x, y)) ** 2, axis=1))
        return float(np.interp(thresholds.ENCIRCLED_ENERGY * energy[-1], energy, radius))

    ratio, na = encircling_radius(fitted) / encircling_radius(start), float(scope.na)
    # This test is for an amplitude made of Zernike modes, so a pupil given pixel by pixel is exempt.
    if ratio > thresholds.MIN_APERTURE_RATIO or fitted.pixelwise is not None:
        return None
    text = f"The NA looks like {ratio * na:.2f}, not {na:.2f}: the pupil is dark beyond that."
    return Finding("scale", f"{text} Check the NA, any iris, the pixel size and the wavelength.")


def sectioning_terms_at_edge(max_defocus: float) -> Float[np.ndarray, " terms"]:
    """Return the sectioning terms at the largest defocus at which the scan can measure the loss."""
    return sectioning_terms(np.array([min(max_defocus, thresholds.MAX_SECTIONING_DEFOCUS)]))[0]


def is_sectioned(
    coefficients: Float[np.ndarray, " n"], covariance: Float[np.ndarray, "n n"], max_defocus: float
) -> bool:
    """Return whether the loss is both large and significant somewhere within the scan."""
    # Where no light is left, the loss is very uncertain, so nearer planes are tested too.
    farthest = min(max_defocus, thresholds.MAX_SECTIONING_DEFOCUS)
    terms = sectioning_terms(farthest * np.array([1, 0.7, 0.5, 0.35]))
    significant = thresholds.MIN_INPUT_SIGNIFICANCE * np.sqrt(np.diag(terms @ covariance @ terms.T))
    min_loss = np.maximum(thresholds.MIN_SECTIONING_LOSS, significant)
    return bool(np.any(terms @ coefficients > min_loss))


def sectioning_finding(
    coefficients: Float[np.ndarray, " n"], max_defocus: float, depth_of_focus: float, expected: bool
) -> Finding:
    """Word the finding. If the user `expected` the sectioning, the objective still gets a verdict."""
    defocus = np.linspace(0, max_defocus, 400)
    remaining = np.exp(-sectioning_terms(defocus) @ coefficients)
    farthest, below_half = min(max_defocus, thresholds.MAX_SECTIONING_DEFOCUS), remaining < 0.5
    fwhm = 2 * depth_of_focus * float(defocus[below_half.argmax()]) if below_half.any() else None
    section = f", as in a section {fwhm:.2g} µm thick (FWHM)" if fwhm else ""
    text = (
        f"The planes lose {1 - np.interp(farthest, defocus, remaining):.0%} of their light within "
        f"{farthest * depth_of_focus:.2g} µm of the focus{section}. The fit allows for this loss, but a "
        "widefield microscope has none."
    )
    if not expected:
        text += " For a light sheet, add 'sectioning' to `nuisance=` to get a verdict."
        text += " For a pinhole or a spinning disk, use the confocal modality."
    return Finding("sectioning", text, fwhm, undermines=not expected)
