"""Finding the routine bead checks at which a microscope changed by more than it usually varies.

A series is the checks of one microscope and colour. A check is one bead fit, whose `values` maps each
quantity to (value, standard error), with lengths in nm. Examples of names are "fwhm_x", "strehl",
"z5" (the Zernike mode of Noll index 5) and "offset_x_from_520" (the offset from the 520 nm channel).
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import stats

from ._history import NOLL_INDICES_BY_ABERRATION, BeadCheck

_FALSE_POSITIVE_RATE = 5e-5
"""This rate, per quantity and check, gives ten monthly series one false report in about ten years."""
_PRIOR_DEVIATIONS = {"z": 3.0, "strehl": 0.02, "effective_na": 0.01, "offset": 8.0}
_UNITLESS_TITLES = {"strehl": "the Strehl ratio", "effective_na": "the effective NA"}
_PRIOR_RELATIVE_DEVIATION_OF_FWHM = 0.025
_PRIOR_WEIGHT = 3  # The prior standard deviation between checks counts as this many observations.
_MAX_USUAL_STEP_IN_DEVIATIONS = 3.5  # A step is the difference between successive checks.


def _kind(quantity: str) -> str:  # "fwhm", "strehl", "effective_na", "offset" or "z", for any mode
    if quantity in _UNITLESS_TITLES:
        return quantity
    return quantity.rstrip("0123456789").partition("_")[0]


def _usual_variance(checks: Sequence[BeadCheck], quantity: str) -> tuple[float, float]:
    """Return a quantity's variance between checks, and the degrees of freedom of that estimate."""

    def values(name: str) -> list[float]:
        return [check.values[name][0] for check in checks if name in check.values]

    fwhm_deviation = _PRIOR_RELATIVE_DEVIATION_OF_FWHM * np.median(values(quantity))
    variance, weight = _PRIOR_DEVIATIONS.get(_kind(quantity), fwhm_deviation) ** 2, _PRIOR_WEIGHT
    # The other Zernike coefficients update the prior first, and the quantity's own steps second.
    others = {name for check in checks for name in check.values} - {quantity}
    related = [np.diff(values(name)) for name in others if _kind(name) == _kind(quantity) == "z"]
    # Steps are divided by √2, since the difference of two checks has twice the variance of one.
    for steps in (np.concatenate([[], *related]) / 2**0.5, np.diff(values(quantity)) / 2**0.5):
        # The median of a squared standard normal variable is 0.455.
        robust_variance = np.median(np.append(steps**2 / 0.455, np.full(_PRIOR_WEIGHT, variance)))
        usual = steps[steps**2 < _MAX_USUAL_STEP_IN_DEVIATIONS**2 * robust_variance]
        degrees = weight + len(usual)
        variance = (weight * variance + usual @ usual) / degrees
        weight = min(degrees, 4 * _PRIOR_WEIGHT)
    return float(variance), float(degrees)


def _differences(
    check: BeadCheck, baseline: Sequence[BeadCheck], series: Sequence[BeadCheck]
) -> list[str]:
    """Describe each way in which a check differs significantly from the baseline checks."""
    modes_by_title = NOLL_INDICES_BY_ABERRATION.items()
    aberrations = {title: [f"z{j}" for j in modes] for title, modes in modes_by_title}
    others = (name for name in check.values if name not in itertools.chain(*aberrations.values()))
    phrases = []
    for title, names in (aberrations | {_title(name): [name] for name in others}).items():
        old_and_new, squared_scores, degrees = [], [], 0.0
        for name in (name for name in names if name in check.values):
            if earlier := [other.values[name] for other in baseline if name in other.values]:
                (value, error), (values, errors) = check.values[name], np.array(earlier).T
                usual, degrees = _usual_variance(series, name)
                variance = max(usual, error**2) + max(usual, np.mean(errors**2)) / len(values)
                old_and_new.append((values.mean(), value))
                squared_scores.append((value - values.mean()) ** 2 / variance)
        count = len(squared_scores)
        if count and stats.f.sf(np.mean(squared_scores), count, 3 * degrees) < _FALSE_POSITIVE_RATE:
            old, new = np.array(old_and_new).T
            spec, unit = (".2f", "") if names[0] in _UNITLESS_TITLES else (".0f", " nm")
            before, after = (np.linalg.norm(v) if len(names) > 1 else v[0] for v in (old, new))
            change = f"{title} changed by {np.linalg.norm(new - old):{spec}}{unit}"
            phrases.append(f"{change}, from {before:{spec}} to {after:{spec}}{unit}")
    return phrases


def _title(quantity: str) -> str:
    kind, axis, *rest = [*quantity.split("_"), ""]
    if kind == "offset":
        return f"the offset along {axis} from {rest[1]} nm"
    return f"the width along {axis}" if kind == "fwhm" else _UNITLESS_TITLES[quantity]


def describe_changes(checks: Sequence[BeadCheck]) -> list[list[str]]:
    """Describe how each check differs from its baseline, which is the checks since the last change."""
    phrases, baseline, previous_baseline = [], [], []
    for check in checks:
        differences = _differences(check, baseline, checks)
        # A return to the previous baseline does not count as a change.
        if differences and previous_baseline and not _differences(check, previous_baseline, checks):
            differences, baseline, previous_baseline = [], previous_baseline, []
        elif differences:
            baseline, previous_baseline = [], baseline
        phrases.append(differences)
        baseline = [*baseline, check]
    return phrases
