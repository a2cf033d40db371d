"""Text files that users exchange with editors and spreadsheets."""

import codecs
import csv
import io
import math
import re
from collections.abc import Mapping, Sequence


def decode_text(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if raw.count(0) > len(raw) / 3:
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Only digits, signs and the micro sign matter, and the legacy code pages agree on those.
        return raw.decode("cp1252", "replace")


def escape_formulas(cell: str) -> str:
    """Stop a spreadsheet from running a user's text as a formula, whichever delimiter it assumes."""
    return re.sub(r"(^|[;,\t\r\n])(?=\s*[-=+@])", r"\1'", cell)


def csv_text(rows: Sequence[Mapping[str, object]]) -> str:
    """Return a CSV table with a column for every key. None and NaN become empty cells."""

    def format_cell(value: object) -> object:
        if isinstance(value, float):
            return f"{value:.6g}" if math.isfinite(value) else ""
        if isinstance(value, bool):
            return "yes" if value else "no"
        return escape_formulas(value) if isinstance(value, str) else value

    text, columns = io.StringIO(), list({key: None for row in rows for key in row})
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: format_cell(value) for key, value in row.items()} for row in rows)
    return text.getvalue()
