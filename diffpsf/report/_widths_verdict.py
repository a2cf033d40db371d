"""The verdict on beads that were measured without fitting a pupil.

Widths can fail an objective, but cannot pass it: one with a Strehl ratio of 0.5 often has widths within
MetroloJ_QC's limits.
"""

import numpy as np

from ..fitting._routine_check import Tolerances, fwhm_statistics
from ..fitting._widths import BeadWidths
from ..metrics._focus import Focus
from ._verdict import Verdict


def widths_verdict(result: BeadWidths) -> Verdict:
    """Judge the widths alone. The `focus` has the measured widths, and otherwise NaN."""
    (z, y, x), unknown = result.fwhm.tolist(), (np.nan, np.nan, np.nan)
    return Verdict(*_judge(result), Focus(np.nan, (z, y, x), unknown), [])


def _judge(result: BeadWidths) -> tuple[str, str]:
    """Return the grade and the headline."""
    if not result.converged:  # The findings, which follow the headline, give the cure.
        return "unreliable", f"Undecided: do not rely on this result ({result.status})."
    widths = fwhm_statistics(result)
    # A bead that is wider than the limit would fail under any objective.
    is_wider = result.bead_diameter > widths.limits[2] * widths.theory[2]
    if result.large_beads or (is_wider and not widths.passed):
        size = result.bead_diameter or np.median([bead.diameter or 0 for bead in result.beads])
        is_flat = any(finding.kind == "z_step" for finding in result.findings)
        return "undecided", (
            f"Undecided: beads of {size:.2g} µm are too large to show the PSF, so there is no verdict "
            f"on the objective. To decide, record beads of at most {1e3 * widths.theory[2]:.0f} nm."
            + " The z step is in doubt, and so are the offsets along z."
            * is_flat
        )
    option = result.provenance.get("sources", {}).get("widths_only")  # the command line's flag
    full_fit = f"run the fit without {option}" if option else "fit the pupil with dp.fit"
    if widths.passed is None:
        axes = " and ".join(a for a, n in zip("zyx", widths.bead_counts, strict=True) if not n)
        cause = f"no Gaussian fits a bead along {axes} with an R² of {Tolerances.of(result).r2:g}"
        return "undecided", f"Undecided: {cause}. Record brighter beads, or {full_fit} to decide."
    if widths.passed:
        return "undecided", (
            f"Undecided: the widths pass; {full_fit} to decide. Only the widths were judged, and their "
            "limits are too loose to show that the objective is diffraction-limited."
        )
    ratios = widths.mean / widths.theory
    worst = int(np.nanargmax(ratios / widths.limits))
    return "fair", (
        f"Fail: the FWHM along {'zyx'[worst]} is {ratios[worst]:.2f} times the theory, and the limit is "
        f"{widths.limits[worst]:g}. Only the widths were judged, and they include the beads' size. To "
        f"find the cause, {full_fit}."
    )


def widths_summary_lines(result: BeadWidths, verdict: Verdict) -> list[str]:
    """Return the lines that open the summary, as `summary_lines` does for a pupil fit."""
    findings = [f"Finding: {finding.message}" for finding in result.findings]
    beads = f"Beads: {len(result.beads)} used, {len(result.rejected)} rejected."
    return [verdict.headline, *findings, beads]
