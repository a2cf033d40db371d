"""Reading a date from the names of files and folders, such as 2026-03/60x.tif."""

import contextlib
import datetime
import itertools
import re
from collections.abc import Iterable

_END = r"(?!\d|[x×]|[nuµ]m|bit)"  # A number with a unit, as in 2026-03-20x, is no part of the date.
_DATE_FORMS = (
    r"(?P<day>\d\d)\.(?P<month>\d\d)\.(?P<year>20\d\d)(?!\d|\.\d\d(?!\d))",
    rf"(?P<year>20\d\d)[-_.](?P<month>\d\d){_END}(?:[-_.](?P<day>\d\d){_END})?",
    # The time of day or a magnification may follow without a separator.
    r"(?P<year>20\d\d)(?P<month>\d\d)(?P<day>\d\d)(?:\d{4}|\d{6}|\d{2,3}x)?(?!\d)",
)
_NESTED_FOLDERS = re.compile(rf"(?<![^/])20\d\d(?:/\d\d{_END}){{1,2}}")  # as in 2026/03/31


def date_in_paths(paths: Iterable[str]) -> tuple[datetime.datetime, str] | None:
    """Return the date that is nearest the end of any of the paths, and the name that holds it."""
    for names in itertools.zip_longest(*map(_names_from_the_end, paths), fillvalue=""):
        for name in names:
            if date := _date_in_name(name):
                return date, name
    return None


def _names_from_the_end(path: str) -> list[str]:
    path = path.replace("\\", "/")  # The fit may have run on another operating system.
    return _NESTED_FOLDERS.sub(lambda match: match[0].replace("/", "-"), path).split("/")[::-1]


def _date_in_name(name: str) -> datetime.datetime | None:
    for match in (m for form in _DATE_FORMS for m in re.finditer(rf"(?<!\d){form}", name)):
        # What follows a month may be no day at all, as in 2026-03-63-oil.
        for day in (match["day"] or 1, *([] if match[0][:8].isdigit() else [1])):
            with contextlib.suppress(ValueError):
                return datetime.datetime(int(match["year"]), int(match["month"]), int(day))
    return None
