"""A fit's result on the terminal."""

from collections.abc import Mapping
from pathlib import Path

import diffpsf as dp

from ._terminal import print_table, say

_LISTED = 8


def print_fit(
    result: "dp.FitResult",
    judged: "dp.report.Verdict",
    truth: Mapping[int, float] | None = None,
) -> None:
    from ..report._routine import WIDTH_HEADER, width_rows
    from ..report._verdict import other_parameters, summary_lines

    say("", *summary_lines(result, judged), "")
    print_table([WIDTH_HEADER, *width_rows(result, judged)], "<>>>>>><")
    say("")

    values, errors = result.zernike, result.zernike_error
    rows = [("mode", "", *(["true"] if truth else []), "fitted", "error (nm RMS)")]
    for j in sorted(sorted(values, key=lambda j: -abs(values[j]))[:_LISTED]):
        true = [f"{1e3 * truth.get(j, 0):.1f}"] if truth else []
        rows.append(
            (
                f"Z{j}",
                dp.zernike.zernike_name(j),
                *true,
                f"{1e3 * values[j]:.1f}",
                f"± {1e3 * errors[j]:.1f}",
            )
        )
    if values:
        print_table(rows, "<<" + ">" * (len(rows[0]) - 3) + "<")
    if others := other_parameters(result):
        print_table(others, "<<")


def print_written(paths: list[Path]) -> None:
    say("", f"Wrote {', '.join(path.name for path in paths)} to {paths[0].parent}.")
    say(f"Open {paths[0].with_name('report.html')} in a browser.")


def print_channels(colours: "dp.ChannelFit", verdicts: list, folder: Path) -> None:
    from ..report._channels import PAIR_HEADER, channel_name, pair_rows
    from ..report._routine import WIDTH_HEADER, width_rows

    for place, (result, judged) in enumerate(zip(colours.channels, verdicts, strict=True)):
        say("", f"Channel {channel_name(colours, place)}: {judged.headline}")
        for finding in result.findings:
            say(f"Finding: {finding.message}")
        print_table([WIDTH_HEADER, *width_rows(result, judged)], "<>>>>>><")
    if colours.pairs:
        say("", "Offsets at the field's centre, and their distance in widths:")
        print_table([PAIR_HEADER, *pair_rows(colours)], "<>>>>><")
    say(
        "",
        f"Wrote a folder for each channel to {folder}.",
        f"Open {folder / 'report.html'} in a browser.",
    )
