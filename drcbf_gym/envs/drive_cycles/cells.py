"""The numbers and clock times that cells hold."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime

_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d+|\.)?|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234: thousands, or a fraction
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d.*")
_HALF_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d(?:[.,]\d+)?)")  # mm:ss or hh:mm
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_NAMED_DATE = re.compile(
    rf"(\d\d?)[- /]({'|'.join(_MONTHS)})\w*\.?[- /](\d{{4}}) (\d\d:\d\d.*)", re.I
)
_LOST = re.compile(r"#(n/a|ref!|div/0!|value!|name\?|num!|null!)|#{3,}|nan|na|null", re.I)


def is_value(cell: str) -> bool:
    """Whether the cell is written as a number or a time."""
    return (
        bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))
        or is_clock(cell)
        or is_half_clock(cell)
    )


def is_lost(cell: str) -> bool:
    """Whether a spreadsheet or a logger has written that it has no number."""
    return bool(_LOST.fullmatch(cell))


def is_half_clock(cell: str) -> bool:
    return bool(_HALF_CLOCK.fullmatch(cell))


def starts_like_number(cell: str) -> bool:
    return bool(_NUMBER.match(cell))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell) or _DATE.fullmatch(cell) or _NAMED_DATE.fullmatch(cell))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that can be read in one way only, such as 12,5 or 0.250."""
    for cell in cells:
        if _NUMBER.fullmatch(cell) and not _EITHER.fullmatch(cell):
            for mark in ".,":
                if mark in cell:
                    return mark
    return None


def parse_decimal(cell: str) -> float:
    """A number too small for a thousands separator, so that either mark is the decimal one."""
    if cell.replace(".", "", 1).isdecimal():  # the usual case, and quicker than the pattern
        return float(cell)
    if not _NUMBER.fullmatch(cell):
        raise ValueError("is not a number")
    return float(cell.replace(",", ".").replace("−", "-"))


def parse_grouped(cell: str, mark: str | None) -> float:
    """A number that may have thousands separators, given the file's decimal mark if known."""
    if cell.isdecimal():
        return float(cell)
    if mark and cell.replace(mark, "", 1).isdecimal():
        return float(cell.replace(mark, "."))
    if either := _EITHER.fullmatch(cell):
        if mark is None:
            raise ValueError(f"is ambiguous: its {either[1]!r} may mark decimals or thousands")
        if either[1] == mark:
            return parse_decimal(cell)
    if grouped := _GROUPED.fullmatch(cell):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}")
    return parse_decimal(cell)


def parse_clock(cell: str, start: str) -> float:
    """Seconds from `start` to `cell`, both h:mm:ss or both dates with a time."""
    if (now := _CLOCK.fullmatch(cell)) and (then := _CLOCK.fullmatch(start)):
        hours, minutes, seconds = (
            parse_decimal(now[i]) - parse_decimal(then[i]) for i in (1, 2, 3)
        )
        return 3600 * hours + 60 * minutes + seconds
    if _DATE.fullmatch(cell) or _NAMED_DATE.fullmatch(cell):
        with suppress(ValueError):
            return (_instant(cell) - _instant(start)).total_seconds()
    raise ValueError(f"is not a valid time in the form of {start!r}")


def parse_half_clock(cell: str) -> float:
    """In the unit of its second part."""
    if not (parts := _HALF_CLOCK.fullmatch(cell)):
        raise ValueError("is not a time of two parts, like those before it")
    return 60 * int(parts[1]) + parse_decimal(parts[2])


def parse_packed(cell: str) -> float:
    """Seconds since midnight, from hhmmss."""
    rest, seconds = divmod(parse_decimal(cell), 100)
    hours, minutes = divmod(rest, 100)
    if hours < 0 or max(minutes, seconds) >= 60:
        raise ValueError("is not a time in the form hhmmss")
    return 3600 * hours + 60 * minutes + seconds


def _instant(cell: str) -> datetime:
    if named := _NAMED_DATE.fullmatch(cell):
        cell = f"{named[3]}-{_MONTHS.index(named[2].lower()) + 1:02}-{named[1]:0>2} {named[4]}"
    instant = datetime.fromisoformat(cell)
    return instant if instant.tzinfo else instant.replace(tzinfo=UTC)
