"""The report on a fit of several colour channels, and on the chromatic offsets between them.

Two channels are in register if they show each bead at the same position, within a tolerance. A
channel's registration holds its offsets from the first channel, both at each bead and as an affine map.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..fitting._channel_fit import ChannelFit
from ..fitting._reported_widths import reported_widths
from ..fitting._result import FitResult
from ..fitting._routine_check import Tolerances, acquisition_labels, field_centre, fwhm_statistics
from ..fitting._widths import BeadWidths
from ..io._result_file import channel_folder
from ._figure import new_figure
from ._html_elements import (
    Badge,
    Hyperlink,
    document,
    format_number,
    picture,
    section,
    table,
    verdict_box,
)
from ._quality_control import format_width
from ._verdict import Verdict, verdict, worst_outcome
from ._widths_verdict import widths_verdict

PAIR_HEADER = ("Channels", "x (nm)", "y (nm)", "z (nm)", "Distance", "Worst", "")
PASS_LABELS = {True: "pass", False: "fail", None: "undecided"}


def channel_name(colours: ChannelFit[FitResult | BeadWidths], index: int) -> str:
    fit = colours.channels[index]  # `numbers` has its index among all channels, even skipped ones.
    stated_name = acquisition_labels(fit).get("channel")
    parts = stated_name, f"{1e3 * float(fit.microscope.wavelength):.0f} nm"
    return f"{colours.numbers[index]} ({', '.join(filter(None, parts))})"


def _with_error(value: float, error: float, digits: int) -> str:
    return f"{value:+.{digits}f} ± {error:.{digits}f}" if np.isfinite(value) else "–"


def pair_rows(colours: ChannelFit[FitResult | BeadWidths]) -> list[tuple[str, ...]]:
    words, rows = {True: "in register", False: "out of register", None: "undecided"}, []
    for pair in colours.pairs:  # Each is a pair of channels, with the offset between them.
        names = f"{colours.numbers[pair.second]} against {colours.numbers[pair.first]}"
        offsets = (_with_error(1e3 * pair.offset[i], 1e3 * pair.error[i], 1) for i in (2, 1, 0))
        # These are the offset's length at the field's centre and at the worst bead, in PSF widths.
        distances = format_number(pair.distance, ".2f"), format_number(pair.worst, ".2f")
        word = words[pair.in_register] if np.isfinite(pair.worst) else "no match"
        rows.append((names, *offsets, *distances, word))
    return rows


def all_in_register(colours: ChannelFit[FitResult | BeadWidths]) -> bool | None:
    """Return whether every pair of channels is in register, or None if that cannot be told."""
    answers = {pair.in_register for pair in colours.pairs}
    return False if False in answers else True if answers == {True} else None


def channels_outcome(colours: ChannelFit[FitResult | BeadWidths]) -> str:
    """Return the worst outcome of the channels and their registration: "pass", "fail" or "undecided"."""
    fits = colours.channels
    return _outcome(
        colours, [verdict(f) if isinstance(f, FitResult) else widths_verdict(f) for f in fits]
    )


def _outcome(colours: ChannelFit[FitResult | BeadWidths], verdicts: Sequence[Verdict]) -> str:
    registration = (PASS_LABELS[pair.in_register] for pair in colours.pairs)
    return worst_outcome([*registration, *(one.outcome for one in verdicts)])


def channels_lines(
    colours: ChannelFit[FitResult | BeadWidths], verdicts: Sequence[Verdict]
) -> list[str]:
    """Return the headline, which starts with the outcome, and the remarks that follow it on the page and
    on the terminal."""
    outcome, in_register = _outcome(colours, verdicts), all_in_register(colours)
    worst = worst_outcome(one.outcome for one in verdicts)
    numbers = [
        str(c) for c, one in zip(colours.numbers, verdicts, strict=True) if one.outcome == worst
    ]
    where = f"channel{'s' * (len(numbers) > 1)} {', '.join(numbers)}"
    where = "every channel" if len(numbers) == len(verdicts) > 1 else where
    verb = {"pass": "pass", "fail": "fail", "undecided": "are undecided"}[worst]
    clauses, lines = [(worst, f"the optics {verb} in {where}")], []
    if colours.pairs:
        is_matched = all(np.isfinite(pair.worst) for pair in colours.pairs)
        doubt = "may or may not be in register" if is_matched else "could not all be matched"
        state = {True: "are in register", False: "are out of register", None: doubt}[in_register]
        clauses.append((PASS_LABELS[in_register], f"the colours {state}"))
    clauses.sort(key=lambda clause: clause[0] != outcome)  # The reason for the outcome comes first.
    link = ", and " if clauses[0][0] == clauses[-1][0] else ", whereas "
    if not colours.converged:
        lines.append("At least one channel's fit is unreliable, and so is that channel's offset.")
    for number, found in zip(colours.numbers, colours.registrations, strict=True):
        subject = f"Channel {number} against {colours.numbers[0]}"
        lines += [f"{subject}: the image is {found.orientation}."] * bool(found.orientation)
        lines += [f"{subject}. {found.note}"] * bool(found.note)
    lines += [
        f"Channel {colours.numbers[pair.second]} against {colours.numbers[pair.first]}: the offset's "
        "errors reach across the limit. To decide, record five or more bright beads, spread over the "
        "field."
        for pair in colours.pairs
        if pair.in_register is None and np.isfinite(pair.worst)
    ]
    lines += [f"Channel {c} is skipped, since {reason}." for c, reason in colours.skipped.items()]
    return [f"{outcome.capitalize()}: {link.join(text for _, text in clauses)}.", *lines]


def plot_shifts(colours: ChannelFit[FitResult | BeadWidths]) -> Figure:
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
            ax.quiverkey(arrows, 0.2, 0.05, key_length, f"{key_length:g} nm", labelpos="E")
        else:
            ax.text(0.5, 0.5, "No match", ha="center", transform=ax.transAxes)
    axes[0].set_ylabel("y (µm)")
    return figure


def channels_page(colours: ChannelFit[FitResult | BeadWidths], verdicts: Sequence[Verdict]) -> str:
    rows = []
    for i, (fit, one) in enumerate(zip(colours.channels, verdicts, strict=True)):
        url = f"{channel_folder(colours.numbers[i])}/report.html"
        name, widths = Hyperlink(channel_name(colours, i), url), fwhm_statistics(fit)
        shown = reported_widths(fit)
        fwhm = list(map(format_width, 1e3 * shown.fwhm, shown.is_approximate.tolist()))[::-1]
        within_limits = "–" if widths.passed is None else PASS_LABELS[widths.passed]
        reason = one.headline.partition(": ")[2]
        optics = Badge(one.outcome), reason[:1].upper() + reason[1:]
        rows.append((name, str(len(fit.beads)), *fwhm, within_limits, *optics))
    header = "Channel", "Beads", "FWHM x (nm)", "y", "z", "Widths", "Optics", ""
    channels = section("Channels", "Each channel has a report of its own.", table(header, rows))
    headline, *lines = channels_lines(colours, verdicts)
    parts = [verdict_box(_outcome(colours, verdicts), headline, lines), channels]
    if colours.pairs:
        limit = Tolerances.of(colours.channels[0]).colours  # the largest offset that passes
        note = (
            "The offset is how far apart two channels show the same bead at the field's centre. "
            "Distance gives it in theoretical PSF widths at the longer wavelength, and Worst is the "
            f"largest distance at any bead. They pass if they stay within {limit:g} after adding two "
            "standard errors."
        )
        offsets = section("Chromatic offsets", note, table(PAIR_HEADER, pair_rows(colours)))
        parts += [offsets, _field_section(colours)]
    return document(f"Colour report: {', '.join(colours.channels[0].files)}", parts)


def _field_section(colours: ChannelFit[FitResult | BeadWidths]) -> str:
    """Show the affine map of each channel's offsets, whose matrix takes (1, y, x) to (dz, dy, dx)."""
    rows = []
    for i, registration in enumerate(colours.registrations[1:], start=1):
        errors = registration.errors[1:, 1:]  # the standard errors of the lateral slopes
        # The slopes on the diagonal give the magnification, and the others the rotation, but they swap
        # roles as the camera turns.
        cos, sin = np.cos(registration.rotation), np.sin(registration.rotation)
        along, across = np.hypot(*errors.diagonal()) / 2, np.hypot(errors[0, 1], errors[1, 0]) / 2
        percent = 100 * (registration.magnification - 1), 100 * np.hypot(cos * along, sin * across)
        angle_error = np.hypot(sin * along, cos * across) / registration.magnification
        mrad = 1e3 * registration.rotation, 1e3 * angle_error
        name, matched = channel_name(colours, i), str(len(registration.pairs))
        rows.append(
            (
                name,
                matched,
                _with_error(*percent, 3),
                _with_error(*mrad, 2),
                registration.orientation,
            )
        )
    header = "Channel", "Beads matched", "Magnification (%)", "Rotation (mrad)", ""
    note = f"All values are relative to channel {channel_name(colours, 0)}."
    plot = picture(plot_shifts(colours), "Map of the offsets")
    return section("Across the field", note, plot, table(header, rows))
