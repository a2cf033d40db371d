"""Zernike coefficients as CSV: written for spreadsheets, and read back in any spreadsheet's dialect."""

import csv
import io
import math
import os
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

from .._errors import FileError, FileWarning
from ..fitting import FitResult
from ..numerics import _zernike as zernike
from ..optics._pupil import Pupil
from ._source import existing_path
from ._text import decode_text, escape_formulas
from ._units import microns_per

_MAX_BYTES = 2**22
_LAST_FRINGE = 37  # The Fringe numbering ends with this mode, which breaks the first 36's pattern.
_TO_NOLL: dict[str, Callable[[int], int]] = {
    "noll": int,
    "ansi": zernike.ansi_to_noll,
    "osa": zernike.ansi_to_noll,
    "fringe": lambda j: (  # The last mode has the radial order n = 12 and azimuthal order m = 0.
        zernike.nm_to_noll(12, 0) if j == _LAST_FRINGE else zernike.fringe_to_noll(j)
    ),
}
_NON_COEFFICIENT_WORDS = {"error", "err", "std", "sigma", "uncertainty", "wavelength", *_TO_NOLL}


class _Columns(NamedTuple):
    mode: int  # the number of the column of mode indices
    convention: str  # the numbering of the modes, as a key of `_TO_NOLL`
    coefficient: int  # the number of the column of coefficients
    microns_per_unit: float


def zernike_table(result: FitResult) -> str:
    """Return the CSV text of a fit's Zernike coefficients and their standard errors."""
    wavelength, errors = float(result.microscope.wavelength), result.zernike_error
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    quantities = ["coefficient_nm", "error_nm", "coefficient_waves", "error_waves"]
    writer.writerow(["noll", "ansi", "fringe", "n", "m", "name", *quantities, "source"])
    for j, value in result.zernike.items():
        fringe, (n, m) = zernike.noll_to_fringe(j), zernike.noll_to_nm(j)
        indices = [j, zernike.noll_to_ansi(j), fringe if fringe < _LAST_FRINGE else "", n, m]
        numbers = [f"{1e3 * v:.4f}" for v in (value, errors[j])]
        numbers += [f"{v / wavelength:.7f}" for v in (value, errors[j])]
        name = zernike.zernike_name(j).replace("°", " deg")
        writer.writerow([*indices, name, *numbers, escape_formulas(" | ".join(result.files))])
    return text.getvalue()


def read_pupil(path: str | os.PathLike, wavelength: float | None = None) -> Pupil:
    """Read a pupil's phase from a Zernike table, such as the `zernike.csv` of `diffpsf fit`.

    The table needs a column of indices headed noll, ansi or fringe, and one of RMS coefficients
    whose heading names the unit: nm, µm, or waves if `wavelength` (µm) is given.
    """
    path = existing_path(path)
    if path.is_dir() or path.stat().st_size > _MAX_BYTES:
        raise FileError(f"{path} is no Zernike table: that is a small CSV file.")
    if (raw := path.read_bytes()).startswith(b"PK\x03\x04"):  # An XLSX file is a ZIP archive.
        raise FileError(f"{path}: this is a workbook. Save its sheet as CSV.")
    try:
        return Pupil(parse_zernike_table(decode_text(raw), wavelength))
    except (ValueError, csv.Error) as error:
        raise FileError(f"{path}: {error}") from None


def parse_zernike_table(text: str, wavelength: float | None = None) -> dict[int, float]:
    """Return `{Noll index: µm}` from the text of a table."""
    for delimiter in ";\t,|":
        lines = io.StringIO(text, newline=None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        rows = [(line, row) for line, row in rows if any(row) and not row[0].startswith("#")]
        # A title can read like a header, so the last row that does is taken as the header.
        for i, (_, header) in reversed(list(enumerate(rows))):
            if (columns := _find_columns(header, wavelength)) is not None:
                if any(row == header for _, row in rows[:i]):
                    raise ValueError("it holds several tables. Keep one.")
                return _read_coefficients(rows[i + 1 :], header, columns)
    raise ValueError(
        "no header row was found. It needs a column named noll, ansi or fringe, and one with a "
        "unit, such as coefficient_nm; waves need the wavelength too."
    )


def _find_columns(header: list[str], wavelength: float | None) -> _Columns | None:
    """Find the columns of mode indices and of coefficients. Return None if the row is no header."""
    if any(re.fullmatch(r"[-+]?[\d.,]+", cell) for cell in header):
        return None
    words = [set(re.findall(r"[^\W\d_]+", cell.lower())) for cell in header]
    indices = [(i, name) for name in _TO_NOLL for i, found in enumerate(words) if name in found]
    lengths = {"nm": 1e-3, **{unit: microns_per(unit) for unit in ("um", "µm", "μm", "microns")}}
    values = [
        (i, scale)
        for unit, scale in (lengths | {"waves": wavelength}).items()
        for i, found in enumerate(words)
        if scale and unit in found and not found & _NON_COEFFICIENT_WORDS
    ]
    return _Columns(*indices[0], *values[0]) if indices and values else None


def _read_coefficients(
    rows: list[tuple[int, list[str]]], header: list[str], columns: _Columns
) -> dict[int, float]:
    """Return `{Noll index: µm}` from the rows below the header, each given with its line number."""
    index, convention, value, scale = columns  # `index` and `value` are column numbers.
    if not rows:
        raise ValueError("the table has a header, but no rows.")
    coefficients: dict[int, float] = {}
    has_decimal_points = any("." in cell for _, row in rows for cell in row[value : value + 1])
    for line, row in rows:
        cut_off = line == rows[-1][0] and len(row) < min(len(header), len(rows[0][1]))
        if cut_off or len(row) <= max(index, value) or any(row[len(header) :]):
            raise ValueError(
                f"line {line} has {len(row)} cells, but the header has {len(header)}. With decimal "
                "commas, separate the cells by semicolons."
            )
        number = _parse_number(row[index].lstrip("Zz"), line, has_decimal_points=False)
        if not number.is_integer() or not 0 <= number <= 10_000:
            raise ValueError(f"line {line}: {row[index]!r} is no {convention} index.")
        noll = _TO_NOLL[convention](int(number))
        if noll in coefficients:
            raise ValueError(f"line {line} repeats the mode {row[index]}. Keep one row for each.")
        coefficients[noll] = _parse_number(row[value], line, has_decimal_points) * scale
        if convention == "fringe" and number >= _LAST_FRINGE and coefficients[noll]:
            warnings.warn(
                f"Line {line}: Fringe indices past 36 differ between programs. {number:g} is taken "
                f"for (n, m) = {zernike.noll_to_nm(noll)}. Use Noll or ANSI indices to be sure.",
                FileWarning,
                stacklevel=4,
            )
    return coefficients


def _parse_number(cell: str, line: int, has_decimal_points: bool) -> float:
    """Parse a number that may have a decimal comma or thousands separators."""
    text = re.sub(r"[\s'’]", "", cell).replace("−", "-").replace("–", "-")
    if re.fullmatch(r"[-+]?\d{1,3}(\.\d{3})+,\d+", text):
        text = text.replace(".", "").replace(",", ".")
    elif has_decimal_points and re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", text):
        text = text.replace(",", "")
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"line {line}: {cell!r} is no number. Correct it, or delete the row.")
    return number
