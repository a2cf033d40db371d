"""Whether another z step, another scale or sectioning explains the stack clearly better."""

from typing import NamedTuple

import numpy as np

from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ..solve._links import sectioning_terms
from ._finding import Finding

_SIGNIFICANT = 4.0
"""In standard errors."""
# Even with right inputs, what the model misses on a real bead moves the fitted scales by a few percent.
_OWN_ERROR = 0.015
_ALONG_THE_RIDGE = 0.035
"""A pupil that fades towards its rim looks like a lower NA, which scales both at once."""
_SCANNED_ERROR = 0.06
"""A scanned PSF's length also depends on the pinhole and the laser's fill, which are seldom known."""
_GRAVE_STEP, _GRAVE_SCALE = 0.12, 0.18
"""As logarithms. A smaller error is named and widens the errors, but leaves a verdict."""
_STEEPEST_RIDGE = 2.5
_MOST_LIGHT, _LEAST_APERTURE = 0.85, 0.84
"""A share of the light, and the least radius that holds it, relative to the stated pupil's."""
_SECTIONED = 0.45
"""The loss of light off focus, as a logarithm, that no widefield microscope has."""
_SECTION_REACH = 3.0
"""In depths of focus. Farther out, a plane's light cannot be told from background."""


class Scales(NamedTuple):
    """The true pixel and z step over the stated ones, as logarithms."""

    values: np.ndarray
    covariance: np.ndarray


def scale_finding(
    scales: Scales, scope: Microscope, pixel: float, step: float, scanned: bool
) -> Finding | None:
    """Name the one input that explains the scales best, unless the stated ones do."""
    if departure(scales, scope, scanned) < _SIGNIFICANT:
        return None
    ridge, weight, found = _ridge(scope), _weight(scales, scope, scanned), scales.values
    ways = {"z step": (0, 1), "pixel": (1, 0), "NA": ridge, "wavelength": (-1, -1)}
    factors, misses = {}, {}
    for name, way in ((name, np.array(way, float)) for name, way in ways.items()):
        amount = (way @ weight @ found) / (way @ weight @ way)
        factors[name] = float(np.exp(amount))
        misses[name] = (found - amount * way) @ weight @ (found - amount * way)
    best = min(misses, key=lambda name: misses[name])
    across, along = np.exp(found)
    evidence = (
        f"The beads fit best with the lengths {across:.2f} times as stated across, and "
        f"{along:.2f} times along z."
    )
    na, nm = float(scope.na), 1e3 * float(scope.wavelength)
    guesses = {
        "z step": f"the z step looks like {step * factors['z step']:.3g} µm, not {step:.3g}",
        "pixel": f"the pixel looks like {1e3 * pixel * factors['pixel']:.0f} nm, not {1e3 * pixel:.0f}",
        "NA": f"the NA looks like {na * factors['NA']:.2f}, not {na:.2f}",
        "wavelength": f"the wavelength looks like {nm * factors['wavelength']:.0f} nm, not {nm:.0f}",
    }
    likely = [
        name for name in sorted(misses, key=lambda n: misses[n]) if misses[name] < misses[best] + 4
    ]
    text = "; or ".join(guesses[name] for name in likely)
    text = f"{text[0].upper()}{text[1:]}. {evidence}"
    grave = abs(np.log(factors[best])) > (_GRAVE_STEP if best == "z step" else _GRAVE_SCALE)
    text += "" if grave else " The errors cover a difference of this size."
    if best == "z step":
        cure = "Check the stage's step and the immersion's index, or free 'z_step'."
        return Finding("z_step", f"{text} {cure}", step * factors[best], bool(grave))
    cure = (
        "Check the pixel size (camera pixel × binning / magnification), the NA and the wavelength."
    )
    return Finding("scale", f"{text} {cure}", pixel * float(across), bool(grave))


def departure(scales: Scales, scope: Microscope, scanned: bool) -> float:
    """From the stated scales, in units of their errors and of what a real bead may show."""
    return float(np.sqrt(scales.values @ _weight(scales, scope, scanned) @ scales.values))


def _weight(scales: Scales, scope: Microscope, scanned: bool) -> np.ndarray:
    own = np.diag([_OWN_ERROR**2, _OWN_ERROR**2 + scanned * _SCANNED_ERROR**2])
    ridge = _ALONG_THE_RIDGE * _ridge(scope)
    return np.linalg.inv(scales.covariance + own + np.outer(ridge, ridge))


def _ridge(scope: Microscope) -> np.ndarray:
    """The powers of the NA by which the PSF narrows and shortens: 1 and 2 if it is low."""
    sine = float(scope.rim / scope.n_immersion)
    return np.array([1.0, min(1 + 1 / np.sqrt(1 - sine**2), _STEEPEST_RIDGE)])


def aperture_finding(start: Pupil, scope: Microscope, fitted: Pupil) -> Finding | None:
    """The amplitude's modes can hide an NA that is stated too high, by darkening the pupil's rim."""
    radius = np.sqrt((np.arange(200) + 0.5) / 200)
    x, y = (np.outer(radius, way(2 * np.pi * np.arange(32) / 32)) for way in (np.cos, np.sin))

    def holding_most(pupil: Pupil) -> float:
        light = np.cumsum(np.mean(np.abs(pupil.apodization(x, y)) ** 2, axis=1))
        return float(np.interp(_MOST_LIGHT * light[-1], light, radius))

    share, na = holding_most(fitted) / holding_most(start), float(scope.na)
    if share > _LEAST_APERTURE or fitted.pixelwise is not None:
        return None
    return Finding(
        "scale",
        f"The NA looks like {share * na:.2f}, not {na:.2f}: the pupil is dark beyond that. Check the NA "
        "and any iris, and the pixel size and the wavelength.",
    )


def light_lost(reach: float) -> np.ndarray:
    """The terms whose product with the sectioning is the loss at the edge of what can be judged."""
    return sectioning_terms(np.array([min(reach, _SECTION_REACH)]))[0]


def is_sectioned(sectioning: np.ndarray, covariance: np.ndarray, reach: float) -> bool:
    """`reach` is the scan's, from the focus, in depths of focus."""
    # Where no light is left, the loss has no upper bound, so nearer planes tell it better.
    nearer = sectioning_terms(min(reach, _SECTION_REACH) * np.array([1, 0.7, 0.5, 0.35]))
    errors = np.sqrt(np.diag(nearer @ covariance @ nearer.T))
    return bool(np.any(nearer @ sectioning > np.maximum(_SECTIONED, _SIGNIFICANT * errors)))


def sectioning_finding(
    sectioning: np.ndarray, reach: float, depth: float, expected: bool
) -> Finding:
    """`depth` is that of the focus, in µm. If sectioning was `expected`, it undermines nothing."""
    distance = np.linspace(0, reach, 400)
    light = np.exp(-sectioning_terms(distance) @ sectioning)
    edge = min(reach, _SECTION_REACH)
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
