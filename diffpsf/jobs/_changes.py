"""Finding the checks at which a microscope has changed by more than its errors and its usual scatter."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import stats

from ._history import MODES, Check

_FALSE_ALARM = 5e-5
"""For each quantity and check, which makes one in about ten years of monthly checks on ten series."""
_USUAL = {"z": 3.0, "strehl": 0.02, "offset": 8.0}
_USUAL_WIDTH = 0.025
"""The scatter that is assumed before a series shows its own. It counts as this many differences:"""
_ASSUMED = 3
_JUMP = 3.5
"""A difference of so many robust deviations is a change, and no part of the usual scatter."""


def _kind(name: str) -> str:
    return name.rstrip("0123456789").partition("_")[0]


def _scatter(checks: Sequence[Check], name: str) -> tuple[float, float]:
    """The usual variance of a quantity, and its degrees of freedom. Like quantities help each other."""

    def steps(name: str) -> np.ndarray:
        return np.diff([check.values[name][0] for check in checks if name in check.values]) / 2**0.5

    typical = np.median([check.values[name][0] for check in checks if name in check.values])
    prior, names = (
        _USUAL.get(_kind(name), _USUAL_WIDTH * typical) ** 2,
        {n for c in checks for n in c.values},
    )
    alike = [steps(n) for n in names - {name} if _kind(n) == _kind(name) == "z"]
    weight = _ASSUMED
    for differences in (np.concatenate([[], *alike]), steps(name)):
        robust = np.median(np.append(differences**2 / 0.455, np.full(_ASSUMED, prior)))
        kept = differences[differences**2 < _JUMP**2 * robust]
        prior, weight = (weight * prior + kept @ kept) / (weight + len(kept)), weight + len(kept)
        freedom, weight = weight, min(weight, 4 * _ASSUMED)
    return float(prior), float(freedom)


def _differences(check: Check, before: Sequence[Check], every: Sequence[Check]) -> list[str]:
    """In words, each way in which a check is unlike those before."""
    paired = {title: [f"z{j}" for j in modes] for title, modes in MODES.items()}
    rest = (name for name in check.values if name not in itertools.chain(*paired.values()))
    found = []
    for title, names in (paired | {_title(name): [name] for name in rest}).items():
        changes, squares, freedom = [], [], 0.0
        for name in (name for name in names if name in check.values):
            if earlier := [one.values[name] for one in before if name in one.values]:
                (value, error), (values, errors) = check.values[name], np.array(earlier).T
                usual, freedom = _scatter(every, name)
                variance = max(usual, error**2) + max(usual, np.mean(errors**2)) / len(values)
                changes.append((values.mean(), value))
                squares.append((value - values.mean()) ** 2 / variance)
        if squares and stats.f.sf(np.mean(squares), len(squares), 3 * freedom) < _FALSE_ALARM:
            old, new = np.array(changes).T
            form, unit = (".2f", "") if title == "the Strehl ratio" else (".0f", " nm")
            went = f"from {np.linalg.norm(old):{form}} to {np.linalg.norm(new):{form}}{unit}"
            went = went if len(names) > 1 else f"from {old[0]:{form}} to {new[0]:{form}}{unit}"
            found.append(f"{title} changed by {np.linalg.norm(new - old):{form}}{unit}, {went}")
    return found


def _title(name: str) -> str:
    kind, axis, *rest = [*name.split("_"), ""]
    if kind == "offset":
        return f"the offset along {axis} from {rest[1]} nm"
    return f"the width along {axis}" if kind == "fwhm" else "the Strehl ratio"


def changes(checks: Sequence[Check]) -> list[list[str]]:
    """What has changed at each check. A change starts a new normal, and a return to the last is none."""
    found, normal, former = [], [], []
    for check in checks:
        found.append(_differences(check, normal, checks))
        if found[-1]:
            if former and not _differences(check, former, checks):
                found[-1], normal = [], former
                former = []
            else:
                normal, former = [], normal
        normal = [*normal, check]
    return found
