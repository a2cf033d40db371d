"""The report on a fit of several colour channels, and on the chromatic offsets between them.

Two channels are in register if they show each bead at the same position, within a tolerance. A
channel's registration holds its offsets from the first channel, both at each bead and as an affine map.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..fitting._channel_fit import ChannelFit
from ..fitting._routine_check import Tolerances, acquisition_labels, field_centre, fwhm_statistics
from ..io._result_file import channel_folder
from ._figure import new_figure
from ._html_elements import Hyperlink, document, format_number, picture, section, table, verdict_box
from ._verdict import Verdict

PAIR_HEADER = ("Channels", "x (nm)", "y (nm)", "z (nm)", "Distance", "Worst", "")
PASS_LABELS = {True: "pass", False: "fail", None: "unknown"}


def channel_name(colours: ChannelFit, index: int) -> str:
    fit = colours.channels[index]  # `numbers` has its index among all channels, even skipped ones.
    stated_name = acquisition_labels(fit).get("channel")
    parts = stated_name, f"{1e3 * float(fit.microscope.wavelength):.0f} nm"
    return f"{colours.numbers[index]} ({', '.join(filter(None, parts))})"


def _with_error(value: float, error: float, digits: int) -> str:
    return f"{value:+.{digits}f} ± {error:.{digits}f}" if np.isfinite(value) else "–"


def pair_rows(colours: ChannelFit) -> list[tuple[str, ...]]:
    words, rows = {True: "in register", False: "out of register", None: "no bead in common"}, []
    for pair in colours.pairs:  # Each is a pair of channels, with the offset between them.
        names = f"{colours.numbers[pair.second]} against {colours.numbers[pair.first]}"
        offsets = (_with_error(1e3 * pair.offset[i], 1e3 * pair.error[i], 1) for i in (2, 1, 0))
        # These are the offset's length at the field's centre and at the worst bead, in PSF widths.
        distances = format_number(pair.distance, ".2f"), format_number(pair.worst, ".2f")
        rows.append((names, *offsets, *distances, words[pair.in_register]))
    return rows


def all_in_register(colours: ChannelFit) -> bool | None:
    """Return whether every pair of channels is in register, or None if that cannot be told."""
    answers = {pair.in_register for pair in colours.pairs}
    return False if False in answers else True if answers == {True} else None


def plot_shifts(colours: ChannelFit) -> Figure:
    """Plot each bead's offset from the first channel: lateral as an arrow, and axial as a colour."""
    others, centre = colours.registrations[1:], field_centre(colours.channels[0])
    figure, (axes,) = new_figure(min(4.6 * len(others), 10), 3.8, 1, len(others), sharey=True)
    longest = max(1e3 * np.hypot(*other.shifts[:, 1:].T).max(initial=1e-3) for other in others)
    for index, (ax, registration) in enumerate(zip(axes, others, strict=True), start=1):
        ax.set(xlim=(0, 2 * centre[1]), ylim=(2 * centre[0], 0), aspect="equal", xlabel="x (µm)")
        ax.set_title(f"Channel {channel_name(colours, index)}"[:28], parse_math=False)
        if len(registration.pairs):  # These are the beads that were matched between the channels.
            # `places` are the beads' (y, x) from the centre, and `shifts` their offsets, in µm.
            (y, x), (dz, dy, dx) = (registration.places + centre).T, 1e3 * registration.shifts.T
            figure.colorbar(ax.scatter(x, y, c=dz, s=50), label="z offset (nm)", shrink=0.8)
            arrows = ax.quiver(x, y, dx, dy, angles="xy", scale=8 * longest, scale_units="width")
            key_length = float(f"{longest:.1g}")
            ax.quiverkey(arrows, 0.05, 0.04, key_length, f"{key_length:g} nm", labelpos="E")
    axes[0].set_ylabel("y (µm)")
    return figure


def channels_page(colours: ChannelFit, verdicts: Sequence[Verdict]) -> str:
    grade, headline = {
        True: ("good", "All colours are in register."),
        False: ("bad", "Some colours are out of register."),
        None: ("fair", "The colours' registration could not be measured in full."),
    }[all_in_register(colours)]
    lines = [f"Channel {c} is skipped, since {reason}." for c, reason in colours.skipped.items()]
    if not colours.converged:
        grade = "fair" if grade == "good" else grade
        caveat = "At least one channel's fit is unreliable, and so is that channel's offset."
        lines.insert(0, caveat)
    rows = []
    for i, (fit, verdict) in enumerate(zip(colours.channels, verdicts, strict=True)):
        url = f"{channel_folder(colours.numbers[i])}/report.html"
        name, widths = Hyperlink(channel_name(colours, i), url), fwhm_statistics(fit)
        fwhm = (format_number(1e3 * width) for width in widths.mean[::-1])
        within_limits = PASS_LABELS[widths.passed]
        rows.append((name, str(len(fit.beads)), *fwhm, within_limits, verdict.headline))
    header = "Channel", "Beads", "FWHM x (nm)", "y", "z", "Widths", "Verdict"
    channels = section("Channels", "Each channel has a report of its own.", table(header, rows))
    parts = [verdict_box(grade, headline, lines), channels]
    if colours.pairs:
        limit = Tolerances.of(colours.channels[0]).colours  # the largest offset that passes
        note = (
            "The offset is how far apart two channels show the same bead at the field's centre. "
            "Distance gives it in theoretical PSF widths at the longer wavelength, and Worst is the "
            f"largest distance at any bead. Both pass up to {limit:g}."
        )
        offsets = section("Chromatic offsets", note, table(PAIR_HEADER, pair_rows(colours)))
        parts += [offsets, _field_section(colours)]
    return document(f"Colour report: {', '.join(colours.channels[0].files)}", parts)


def _field_section(colours: ChannelFit) -> str:
    """Show the affine map of each channel's offsets, whose matrix takes (1, y, x) to (dz, dy, dx)."""
    rows = []
    for i, registration in enumerate(colours.registrations[1:], start=1):
        matrix, errors = registration.matrix, registration.errors  # The matrix's standard errors.
        percent = 100 * (colours.magnifications[i] - 1), 50 * np.hypot(errors[1, 1], errors[2, 2])
        mrad = 500 * (matrix[1, 2] - matrix[2, 1]), 500 * np.hypot(errors[1, 2], errors[2, 1])
        name, matched = channel_name(colours, i), str(len(registration.pairs))
        rows.append((name, matched, _with_error(*percent, 3), _with_error(*mrad, 2)))
    header = "Channel", "Beads matched", "Magnification (%)", "Rotation (mrad)"
    note = f"All values are relative to channel {channel_name(colours, 0)}."
    plot = picture(plot_shifts(colours), "Map of the offsets")
    return section("Across the field", note, plot, table(header, rows))
