"""The page of a fit of several colours."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..fitting._channel_fit import ChannelFit
from ..fitting._routine import Tolerances, field_centre, labels_of, widths_of
from ..io._channels_file import folder_of
from ._figure import new_figure
from ._page import Link, box, document, number, picture, section, table
from ._verdict import Verdict

PAIR_HEADER = ("Channels", "x (nm)", "y (nm)", "z (nm)", "Distance", "Worst", "")
PASSED = {True: "pass", False: "fail", None: "unknown"}


def channel_name(colours: ChannelFit, place: int) -> str:
    fit = colours.channels[place]
    parts = labels_of(fit).get("channel"), f"{1e3 * float(fit.microscope.wavelength):.0f} nm"
    return f"{colours.numbers[place]} ({', '.join(filter(None, parts))})"


def _with_error(value: float, error: float, digits: int) -> str:
    return f"{value:+.{digits}f} ± {error:.{digits}f}" if np.isfinite(value) else "–"


def pair_rows(colours: ChannelFit) -> list[tuple[str, ...]]:
    words = {True: "in register", False: "out of register", None: "no bead in common"}
    return [
        (
            f"{colours.numbers[pair.second]} against {colours.numbers[pair.first]}",
            *(
                _with_error(1e3 * v, 1e3 * e, 1)
                for v, e in zip(pair.offset[::-1], pair.error[::-1], strict=True)
            ),
            number(pair.distance, ".2f"),
            number(pair.worst, ".2f"),
            words[pair.in_register],
        )
        for pair in colours.pairs
    ]


def registered(colours: ChannelFit) -> bool | None:
    answers = {pair.in_register for pair in colours.pairs}
    return False if False in answers else True if answers == {True} else None


def plot_shifts(colours: ChannelFit) -> Figure:
    """Each bead's offset against the first channel: across as an arrow, and along z as a colour."""
    others, centre = colours.registrations[1:], field_centre(colours.channels[0])
    figure, axes = new_figure(
        min(4.6 * len(others), 10), 3.8, 1, len(others), squeeze=False, sharey=True
    )
    longest = max(1e3 * np.hypot(*one.shifts[:, 1:].T).max(initial=1e-3) for one in others)
    for place, (panel, one) in enumerate(zip(axes[0], others, strict=True), start=1):
        panel.set(xlim=(0, 2 * centre[1]), ylim=(2 * centre[0], 0), aspect="equal", xlabel="x (µm)")
        panel.set_title(f"Channel {channel_name(colours, place)}"[:28], parse_math=False)
        if len(one.pairs):
            (y, x), (dz, dy, dx) = (one.places + centre).T, 1e3 * one.shifts.T
            figure.colorbar(panel.scatter(x, y, c=dz, s=50), label="z offset (nm)", shrink=0.8)
            arrows = panel.quiver(x, y, dx, dy, angles="xy", scale=8 * longest, scale_units="width")
            panel.quiverkey(
                arrows, 0.05, 0.04, key := float(f"{longest:.1g}"), f"{key:g} nm", labelpos="E"
            )
    axes[0, 0].set_ylabel("y (µm)")
    return figure


def channels_page(colours: ChannelFit, verdicts: Sequence[Verdict]) -> str:
    grade, headline = {
        True: ("good", "All colours are in register."),
        False: ("bad", "Some colours are out of register."),
        None: ("fair", "The colours' registration could not be measured in full."),
    }[registered(colours)]
    lines = [f"Channel {c} is skipped, since {reason}." for c, reason in colours.skipped.items()]
    if not colours.converged:
        grade, lines = (
            "fair" if grade == "good" else grade,
            ["Not every channel's fit can be relied on, nor then its offset.", *lines],
        )
    rows = []
    for place, (fit, judged) in enumerate(zip(colours.channels, verdicts, strict=True)):
        link, widths = (
            Link(channel_name(colours, place), f"{folder_of(colours.numbers[place])}/report.html"),
            widths_of(fit),
        )
        rows.append(
            (
                link,
                str(len(fit.beads)),
                *(number(1e3 * w) for w in widths.mean[::-1]),
                PASSED[widths.passed],
                judged.headline,
            )
        )
    header = "Channel", "Beads", "FWHM x (nm)", "y", "z", "Widths", "Verdict"
    parts = [
        box(grade, headline, lines),
        section("Channels", "Each has a report of its own.", table(header, rows)),
    ]
    if colours.pairs:
        limit = Tolerances.of(colours.channels[0]).colours
        note = (
            "Where a bead appears, at the field's centre. Distances are in theoretical widths at the "
            f"longer wavelength, and pass up to {limit:g} there and at every bead."
        )
        parts.append(section("Chromatic offsets", note, table(PAIR_HEADER, pair_rows(colours))))
        maps = [
            (
                channel_name(colours, place),
                str(len(one.pairs)),
                _with_error(
                    100 * (colours.magnifications[place] - 1),
                    50 * np.hypot(*one.errors[[1, 2], [1, 2]]),
                    3,
                ),
                _with_error(
                    500 * (one.matrix[1, 2] - one.matrix[2, 1]),
                    500 * np.hypot(*one.errors[[1, 2], [2, 1]]),
                    2,
                ),
            )
            for place, one in enumerate(colours.registrations)
        ]
        shown = table(
            ("Channel", "Beads matched", "Magnification (%)", "Rotation (mrad)"), maps[1:]
        )
        note = f"Against channel {channel_name(colours, 0)}."
        parts.append(
            section(
                "Across the field", note, picture(plot_shifts(colours), "Map of the offsets"), shown
            )
        )
    return document(f"Colour report: {', '.join(colours.channels[0].files)}", parts)
