"""Holding still the optional parameters of which the data show no sign.

Each free parameter makes the others less certain. Amplitude, blur, drift and the highest modes matter
on real microscopes, but where they are absent they would cost a quarter of the precision.
"""

import numpy as np
from scipy import special

from ._layout import Layout

_FALSE_ALARM = 0.002
_STANDS_OUT = 3.8
_HELD = 0.2
"""A dormant parameter's prior width, in its own standard errors."""
_OPTIONAL = ("amplitude", "blur", "drift", "bleaching", "flicker")


def dormant_widths(
    layout: Layout, x: np.ndarray, covariance: np.ndarray, spare_modes: np.ndarray
) -> np.ndarray:
    """`layout.scale`, narrowed for each optional block that is zero within its errors.

    `spare_modes` are the entries of the Zernike modes that count as one more such block.
    """
    blocks = [block for name, block in layout.blocks.items() if name.split()[0] in _OPTIONAL]
    widths, error = layout.scale.copy(), np.sqrt(np.diag(covariance))
    for block in (block for block in [*blocks, spare_modes] if len(block)):
        scores = (x - layout.start)[block] / error[block]
        correlation = covariance[np.ix_(block, block)] / np.outer(error[block], error[block])
        chi2 = scores @ np.linalg.solve(correlation, scores)
        if special.chdtrc(len(block), chi2) > _FALSE_ALARM and np.abs(scores).max() < _STANDS_OUT:
            widths[block] = _HELD * error[block]
    return widths
