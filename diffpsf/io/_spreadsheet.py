"""Tables for spreadsheets."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence


def as_text(cell: str) -> str:
    """Stop a spreadsheet from running a user's text as a formula, whichever delimiter it assumes."""
    return re.sub(r"(^|[;,\t\r\n])(?=\s*[-=+@])", r"\1'", cell)


def csv_text(rows: Sequence[Mapping[str, object]]) -> str:
    """With a column for every key. None and NaN are left empty, and text stays text."""

    def cell(value: object) -> object:
        if isinstance(value, float):
            return f"{value:.6g}" if math.isfinite(value) else ""
        if isinstance(value, bool):
            return "yes" if value else "no"
        return as_text(value) if isinstance(value, str) else value

    text = io.StringIO()
    writer = csv.DictWriter(
        text, list({key: 0 for row in rows for key in row}), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({key: cell(value) for key, value in row.items()} for row in rows)
    return text.getvalue()
