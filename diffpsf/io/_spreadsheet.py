"""Writing CSV tables that are safe to open in a spreadsheet."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence


def as_text(cell: str) -> str:
    """Stop a spreadsheet from running a user's text as a formula, whichever delimiter it assumes."""
    return re.sub(r"(^|[;,\t\r\n])(?=\s*[-=+@])", r"\1'", cell)


def csv_text(rows: Sequence[Mapping[str, object]]) -> str:
    """Return a CSV table with a column for every key. None and NaN become empty cells."""

    def format_cell(value: object) -> object:
        if isinstance(value, float):
            return f"{value:.6g}" if math.isfinite(value) else ""
        if isinstance(value, bool):
            return "yes" if value else "no"
        return as_text(value) if isinstance(value, str) else value

    text, columns = io.StringIO(), list({key: None for row in rows for key in row})
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: format_cell(value) for key, value in row.items()} for row in rows)
    return text.getvalue()
