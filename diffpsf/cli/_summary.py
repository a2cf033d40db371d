"""Printing the result of a bead fit, with its verdict: a judgement of the optics in plain words."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import diffpsf as dp

from ._terminal import print_lines, print_table

_MAX_MODES_LISTED = 8


def print_fit(
    result: "dp.FitResult", verdict: "dp.report.Verdict", truth: Mapping[int, float] | None = None
) -> None:
    """Print the verdict, FWHMs and largest Zernike modes, beside a simulation's `truth` (in µm)."""
    from ..report._quality_control import WIDTH_HEADER, width_rows
    from ..report._verdict import other_parameters, summary_lines

    print_lines("", *summary_lines(result, verdict), "")
    print_table([WIDTH_HEADER, *width_rows(result, verdict)], align="<>>>>>><")  # < left, > right
    print()

    values, errors = result.zernike, result.zernike_error  # in µm RMS, by Noll index
    rows = [("mode", "", *(["true"] if truth else []), "fitted", "error (nm RMS)")]
    for j in sorted(sorted(values, key=lambda j: -abs(values[j]))[:_MAX_MODES_LISTED]):
        true = [f"{1e3 * truth.get(j, 0):.1f}"] if truth else []
        fitted = f"{1e3 * values[j]:.1f}", f"± {1e3 * errors[j]:.1f}"
        rows.append((f"Z{j}", dp.zernike.zernike_name(j), *true, *fitted))
    if values:
        print_table(rows, align="<<>><" if truth else "<<><")
    if others := other_parameters(result):  # fitted values besides the modes, such as the depth
        print_table(others, align="<<")


def print_written(paths: list[Path]) -> None:
    print_lines("", f"Wrote {', '.join(path.name for path in paths)} to {paths[0].parent}.")
    print_lines(f"Open {paths[0].with_name('report.html')} in a browser.")


def print_channels(
    fit: "dp.ChannelFit", verdicts: "Sequence[dp.report.Verdict]", folder: Path
) -> None:
    """Print each channel's verdict, problems with its input and FWHMs, then the chromatic offsets."""
    from ..report._channels import PAIR_HEADER, channel_name, pair_rows
    from ..report._quality_control import WIDTH_HEADER, width_rows

    for index, (result, verdict) in enumerate(zip(fit.channels, verdicts, strict=True)):
        print_lines("", f"Channel {channel_name(fit, index)}: {verdict.headline}")
        for finding in result.findings:
            print_lines(f"Finding: {finding.message}")
        print_table([WIDTH_HEADER, *width_rows(result, verdict)], align="<>>>>>><")
    if fit.pairs:  # With a single channel, there is no pair of channels to compare.
        print_lines("", "Chromatic offsets at the field's centre, and their size in FWHMs:")
        print_table([PAIR_HEADER, *pair_rows(fit)], align="<>>>>><")
    print_lines("", f"Wrote a folder for each channel to {folder}.")
    print_lines(f"Open {folder / 'report.html'} in a browser.")
