"""The z step and its sign, from the step that a file states and from its planes' positions."""

from typing import NamedTuple

import numpy as np

from ._source import Positions, Stated

_UNITS = (1.0, 1e-3, 1e3, 1e6)
"""What positions without a unit may be in: µm, nm, mm or m."""
_SPAN, _JITTER = 0.05, 0.3
"""Positions agree with a step if their span is right to this share, or to this share of a step."""
_RESTING = 0.25
"""Positions that cover less than this share of the scan are those of a drive that was not used."""
_FINEST = 0.015
"""In µm. No scan has a finer step, so what moves less is drifting."""
_PLACEHOLDER = 1.0
"""The step that writers state when they know none."""


class ZStep(NamedTuple):
    stated: Stated | None
    doubt: str = ""


def z_step(stated: Stated | None, positions: Positions, planes: np.ndarray, z: np.ndarray) -> ZStep:
    """Weigh the positions `z`, of the planes with these numbers, against the stated step."""
    steps = int(planes[-1] - planes[0])
    expected = abs(stated.value) * steps if stated else None
    if positions.unit:
        z = z * positions.unit
    elif expected:
        z = z * next((unit for unit in _UNITS if 0.8 < unit * np.ptp(z) / expected < 1.25), 1.0)
    else:
        return ZStep(None)
    mean, moves = float(f"{(z[-1] - z[0]) / steps:.6g}"), np.diff(z) * np.sign(z[-1] - z[0])
    one_way = bool(mean) and moves.min() >= 0
    off_line = np.abs(z - z[0] - mean * (planes - planes[0])).max()
    even = one_way and off_line <= _JITTER * abs(mean)
    scanning = one_way and moves.min() > 0 and abs(mean) >= _FINEST

    if not one_way:
        moved = expected and np.ptp(z) > 2 * _RESTING * expected
        doubt = "has planes whose z positions do not run one way, so it may be no single scan"
        return ZStep(stated, doubt if moved else "")
    uneven = (
        f"has uneven planes, {moves.min():.3g} to {moves.max():.3g} µm apart. To fit it, give "
        "their positions with --z-positions (z= in Python)"
    )
    measured = Stated(mean, positions.where)
    if stated is None or expected is None:
        return ZStep(measured, "" if even else uneven) if scanning else ZStep(None)
    span = abs(mean) * steps
    if abs(span - expected) <= max(_SPAN * expected, _JITTER * abs(stated.value)):
        signed = stated._replace(value=float(np.copysign(stated.value, mean)))
        return ZStep(signed, "" if even else uneven)
    if span < _RESTING * expected and not (scanning and even and len(z) > 2):
        return ZStep(stated)
    replaced = bool(stated.value == _PLACEHOLDER and positions.unit and even)
    doubt = (
        f"states a z step of {stated.value:g} µm, but its planes' positions are {mean:g} µm apart"
        f"{'' if even else ' on average, and uneven'}. The {'latter' if replaced else 'former'} is "
        "used; give the right one with --z-step"
    )
    return ZStep(measured if replaced else stated, doubt)
