"""Building blocks of the HTML reports. Each escapes its text, except `parts`, which are HTML."""

import base64
import urllib.parse
from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ._figure import png_bytes
from ._verdict import OUTCOME_COLOURS

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.4rem; }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .3rem; }
h1, h2, p, td.long { overflow-wrap: anywhere; }
img { max-width: 100%; }
table { border-collapse: collapse; margin: .6rem 0; }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.1rem .25rem 0;
         border-bottom: 1px solid #ddd; }
td:not(.long) { white-space: nowrap; }
td.long { min-width: 8rem; }
tr.continued { break-after: avoid; }
tr.continued td { border-bottom: none; }
td.remark { color: #555; font-size: .9em; padding-top: 0; }
p.note { color: #555; margin-top: 0; }
details { margin: .6rem 0; }
summary { cursor: pointer; color: #1f6fb2; }
.verdict, .badge { border: 2px solid; border-radius: .3rem; }
.verdict { border-left-width: .6rem; padding: .4rem 1.2rem; }
.verdict h2 { margin: .6rem 0; font-size: 1.3rem; }
.badge { padding: 0 .4rem; font-weight: 600; }
@page { margin: 15mm; }
@media print {
  html { font-size: 12px; }
  body { font-size: 9pt; max-width: none; margin: 0; padding: 0; print-color-adjust: exact; }
  h2, p.note { break-after: avoid; }
  img, tr, .verdict { break-inside: avoid; }
  img { max-height: 110mm; }
  a { color: inherit; text-decoration: none; }
}
"""
# A sign and a word accompany each colour, for the colour-blind and for prints in black and white.
OUTCOME_SIGNS = {"pass": "✓", "fail": "✗", "undecided": "?"}
_STYLE += "".join(
    f".{outcome} {{ border-color: {colour}; background: {colour}1a; }}\n"
    f'.{outcome} h2::before, .badge.{outcome}::before {{ content: "{OUTCOME_SIGNS[outcome]} "; }}\n'
    for outcome, colour in OUTCOME_COLOURS.items()
)
_MAX_UNWRAPPED_CHARACTERS = 20  # A table cell with a longer text may wrap.


class Hyperlink(NamedTuple):
    text: str
    target: str  # a path with forward slashes, relative to the page's folder


class Badge(NamedTuple):
    """A table cell that shows an outcome in its colour."""

    outcome: str  # "pass", "fail" or "undecided"


Cell = str | Hyperlink | Badge


def table(header: Sequence[str], rows: Iterable[Sequence[Cell]], last_below: bool = False) -> str:
    """Return a table. With `last_below`, each row's last cell is a remark on a line of its own."""

    def cell(content: Cell) -> str:
        if isinstance(content, Badge):
            outcome = escape(content.outcome)
            return f'<td><span class="badge {outcome}">{outcome.capitalize()}</span></td>'
        text = content if isinstance(content, str) else content.text
        html = escape(text)
        if isinstance(content, Hyperlink):
            html = f'<a href="./{urllib.parse.quote(content.target, errors="replace")}">{html}</a>'
        is_long = len(text) > _MAX_UNWRAPPED_CHARACTERS
        return f'<td class="long">{html}</td>' if is_long else f"<td>{html}</td>"

    def line(row: Sequence[Cell]) -> str:
        if not last_below or not row[-1]:
            return f"<tr>{''.join(map(cell, row[:-1] if last_below else row))}</tr>"
        remark = f'<td class="long remark" colspan="{len(row) - 2}">{escape(str(row[-1]))}</td>'
        cells = "".join(map(cell, row[:-1]))
        return f'<tr class="continued">{cells}</tr><tr><td></td>{remark}</tr>'

    titles = "".join(
        f"<th>{escape(title)}</th>" for title in (header[:-1] if last_below else header)
    )
    head = f"<thead><tr>{titles}</tr></thead>" if header else ""
    return f"<table>{head}<tbody>{''.join(map(line, rows))}</tbody></table>"


def picture(figure: Figure, description: str) -> str:
    encoded = base64.b64encode(png_bytes(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def section(title: str, note: str, *parts: str) -> str:
    return f'<h2>{escape(title)}</h2><p class="note">{escape(note)}</p>' + "\n".join(parts)


def fold(title: str, *parts: str) -> str:
    """Return `parts` hidden behind a `title` that the reader can click."""
    return f"<details><summary>{escape(title)}</summary>{''.join(parts)}</details>"


def paragraphs(lines: Iterable[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines)


def verdict_box(outcome: str, headline: str, lines: Iterable[str] = ()) -> str:
    """Return a box in the colour of the `outcome`, which is "pass", "fail" or "undecided". The
    `headline` starts with the same word, as in "Pass: ..."."""
    heading = f"<h2>{escape(headline)}</h2>"
    return f'<div class="verdict {escape(outcome)}">{heading}{paragraphs(lines)}</div>'


def document(title: str, parts: Iterable[str]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def format_estimate(value: float | None, error: float | None) -> str:
    """Write a ratio or an NA with its standard error, which is never rounded to zero."""
    return "–" if value is None or error is None else f"{value:.2f} ± {max(error, 0.01):.2f}"


def format_number(value: float | None, spec: str = ".0f") -> str:
    return format(value, spec) if value is not None and np.isfinite(value) else "–"
