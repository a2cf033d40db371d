"""Printing the result of a bead fit, with its verdict: a judgement of the optics in plain words."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import diffpsf as dp

from ._terminal import print_lines, print_table

_MAX_MODES_LISTED = 8
_MIN_STANDARD_ERRORS = 3  # A mode that is nearer zero than this is not listed.


def _print_widths(result: "dp.FitResult | dp.BeadWidths", verdict: "dp.report.Verdict") -> None:
    from ..fitting._reported_widths import reported_widths
    from ..report._quality_control import APPROXIMATE_NOTE, WIDTH_HEADER, width_rows

    if any(bead.profile for bead in result.beads):  # A large bead has no widths.
        print_table(
            [WIDTH_HEADER, *width_rows(result, verdict)], align="<>>>>><"
        )  # < left, > right
    if reported_widths(result).approximate_axes:
        print_lines(APPROXIMATE_NOTE)


def print_fit(
    result: "dp.FitResult | dp.BeadWidths",
    verdict: "dp.report.Verdict",
    truth: Mapping[int, float] | None = None,
) -> None:
    """Print the verdict, FWHMs and significant Zernike modes, beside a simulation's `truth` (in µm)."""
    from ..fitting._aperture import illuminated_zernike
    from ..report._verdict import other_parameters, summary_lines
    from ..report._widths_verdict import widths_summary_lines

    if isinstance(result, dp.BeadWidths):
        print_lines("", *widths_summary_lines(result, verdict), "")
        return _print_widths(result, verdict)
    print_lines("", *summary_lines(result, verdict), "")
    _print_widths(result, verdict)
    print()

    values, errors = illuminated_zernike(result)  # in µm RMS, by Noll index
    significant = [j for j in values if abs(values[j]) > _MIN_STANDARD_ERRORS * errors[j]]
    rows = [("mode", "", *(["true"] if truth else []), "fitted", "error (nm RMS)")]
    for j in sorted(sorted(significant, key=lambda j: -abs(values[j]))[:_MAX_MODES_LISTED]):
        true = [f"{1e3 * truth.get(j, 0):.1f}"] if truth else []
        fitted = f"{1e3 * values[j]:.1f}", f"± {1e3 * errors[j]:.1f}"
        rows.append((f"Z{j}", dp.zernike.zernike_name(j), *true, *fitted))
    if significant:
        print_table(rows, align="<<>><" if truth else "<<><")
        if result._aperture.is_reduced:
            print_lines(
                f"These modes span only the NA of {result.effective_na:.2f} that passes light."
            )
    if others := other_parameters(result):  # fitted values besides the modes, such as the depth
        print_table(others, align="<<")


def print_written(paths: list[Path]) -> None:
    print_lines("", f"Wrote {', '.join(path.name for path in paths)} to {paths[0].parent}.")
    print_lines(f"Open {paths[0].with_name('report.html')} in a browser.")


def print_channels(
    fit: "dp.ChannelFit[dp.FitResult | dp.BeadWidths]",
    verdicts: "Sequence[dp.report.Verdict]",
    folder: Path,
) -> None:
    """Print each channel's verdict, problems with its input and FWHMs, then the chromatic offsets."""
    from ..report._channels import PAIR_HEADER, channel_name, channels_lines, pair_rows

    print_lines("", *channels_lines(fit, verdicts))
    for index, (result, verdict) in enumerate(zip(fit.channels, verdicts, strict=True)):
        print_lines("", f"Channel {channel_name(fit, index)}", verdict.headline)
        for finding in result.findings:
            print_lines(f"Finding: {finding.message}")
        _print_widths(result, verdict)
    if fit.pairs:  # With a single channel, there is no pair of channels to compare.
        print_lines("", "Chromatic offsets at the field's centre, and their size in FWHMs:")
        print_table([PAIR_HEADER, *pair_rows(fit)], align="<>>>>><")
    print_lines("", f"Wrote a folder for each channel to {folder}.")
    print_lines(f"Open {folder / 'report.html'} in a browser.")
