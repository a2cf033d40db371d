"""Holding still the optional parameters of which the data show no sign.

Each free parameter makes the others less certain. Amplitude, blur, drift and the highest modes matter
on real microscopes, but where they are absent they would cost a quarter of the precision.
"""

import numpy as np
from scipy import special

from ._objective import Objective

_FALSE_ALARM = 0.002
_STANDS_OUT = 3.8
_HELD = 0.2
"""A dormant parameter's prior width, in its own standard errors."""


def dormant_widths(
    objective: Objective, x: np.ndarray, covariance: np.ndarray, spare_modes: np.ndarray
) -> np.ndarray:
    """The prior's widths, narrowed for each optional block that is zero within its errors.

    `spare_modes` are the entries of the Zernike modes that count as one more such block.
    """
    at = objective.at
    blocks = [objective.free.get("amplitude", ()), at.lens.blur, *(t for s in at.stacks for t in s)]
    # Each way in which the background may vary is one block over all beads.
    blocks += list(np.transpose([bead.glow for bead in at.beads]))
    widths, error = objective.width.copy(), np.sqrt(np.diag(covariance))
    for block in (block for block in [*blocks, spare_modes] if len(block)):
        scores = (x - objective.mean)[block] / error[block]
        correlation = covariance[np.ix_(block, block)] / np.outer(error[block], error[block])
        chi2 = scores @ np.linalg.solve(correlation, scores)
        if special.chdtrc(len(block), chi2) > _FALSE_ALARM and np.abs(scores).max() < _STANDS_OUT:
            widths[block] = np.minimum(_HELD * error[block], widths[block])
    return widths
