"""A result's verdict and key numbers in brief, for a row of the batch summary or of the trend."""

from collections.abc import Iterable
from typing import NamedTuple

from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult
from ..fitting._widths import BeadWidths
from ._verdict import strehl_error, verdict, worst_outcome
from ._widths_verdict import widths_verdict

_REGISTRATION_FAULTS = {
    False: ("fail", "The colours are out of register."),
    None: ("undecided", "The colours may or may not be in register."),
}


class Assessment(NamedTuple):
    outcome: str  # "pass", "fail" or "undecided"
    reason: str
    # The "strehl" ratio and the "effective_na", as (value, standard error), if a pupil can be trusted.
    numbers: dict[str, tuple[float, float]]


def assess(result: FitResult | BeadWidths | ChannelFit[FitResult | BeadWidths]) -> list[Assessment]:
    """Assess each channel. One of several colours passes only if it is in register with the others."""
    if not isinstance(result, ChannelFit):
        return [_assess_optics(result)]
    assessments = []
    for index, channel in enumerate(result.channels):
        outcome, reason, numbers = _assess_optics(channel)
        answers = {p.in_register for p in result.pairs if index in (p.first, p.second)}
        if faults := [fault for answer, fault in _REGISTRATION_FAULTS.items() if answer in answers]:
            outcome, reason = worst_outcome([outcome, faults[0][0]]), f"{faults[0][1]} {reason}"
        assessments.append(Assessment(outcome, reason, numbers))
    return assessments


def _assess_optics(result: FitResult | BeadWidths) -> Assessment:
    judged = widths_verdict(result) if isinstance(result, BeadWidths) else verdict(result)
    reason, numbers = judged.headline.partition(": ")[2], {}
    if not result.converged:  # The headline leaves the cause and the cure to the message.
        reason += f" {result.message}"
    elif isinstance(result, FitResult):
        numbers["strehl"] = judged.focus.strehl_ratio, strehl_error(result)
        numbers["effective_na"] = result.effective_na, result.effective_na_error
        if judged.outcome != "pass" and judged.aberrations:
            reason += f" The largest aberration is {judged.aberrations[0].name}."
    return Assessment(judged.outcome, reason[:1].upper() + reason[1:], numbers)


def tally_headline(outcomes: Iterable[str], noun: str, plural: str) -> tuple[str, str]:
    """Return the worst outcome, and a headline such as "Fail: of 3 files, 1 fails and 2 pass."."""
    outcomes = list(outcomes)
    worst, phrases = worst_outcome(outcomes), []
    for outcome, one, many in (
        ("fail", "fails", "fail"),
        ("undecided", "is undecided", "are undecided"),
        ("pass", "passes", "pass"),
    ):
        if count := outcomes.count(outcome):
            phrases.append((count, one if count == 1 else many))
    if len(phrases) == 1:
        subject = f"the {noun}" if len(outcomes) == 1 else f"all {len(outcomes)} {plural}"
        return worst, f"{worst.capitalize()}: {subject} {phrases[0][1]}."
    *first, last = (f"{count} {verb}" for count, verb in phrases)
    tally = f"of {len(outcomes)} {plural}, {', '.join(first)} and {last}"
    return worst, f"{worst.capitalize()}: {tally}."
