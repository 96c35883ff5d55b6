"""What a cell can hold: a number, a clock time, a timestamp, or a mark that it has none."""

import re
from collections.abc import Iterable

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*\.?"
_DATES = (
    r"\d{1,4}[-./]\d\d?[-./]\d{1,4}",  # 2024-03-05, 3/5/24, 05.03.2024
    rf"\d\d?[- /]{_MONTH}[- /]\d{{2,4}}",  # 05-Mar-2024
    rf"{_MONTH} \d\d?,? \d{{4}}",  # March 5, 2024
)
_ZONE = r"UTC|[A-Z]{2,3}T|[-+]\d\d:?\d\d"
TIMESTAMP = re.compile(
    rf"(?:{'|'.join(_DATES)})(?:[Tt]|,? +)\d\d?:\d\S+(?: [AaPp][Mm]\b)?(?: (?:{_ZONE})\b)?"
)
CLOCK = re.compile(r"(\d{1,6}(?::[0-5]\d){1,2}(?:[.,]\d+)?)(?: ?([AaPp])[Mm])?")
NUMBER = re.compile(r"[-+−]?(\d+([.,]\d+|\.)?|[.,]\d+)([eE][-+]?\d+)?")
DASH = re.compile(r"[(\[]?[-–—−]+[)\]]?")
LOST = re.compile(r"#(n/a|ref!|div/0!|value!|name\?|num!|null!)|#{3,}|nan|na|null", re.IGNORECASE)
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234: thousands, or a fraction
_VALUE = re.compile("|".join(form.pattern for form in (_GROUPED, NUMBER, CLOCK, TIMESTAMP)))


def is_value(cell: str) -> bool:
    """Whether the cell is written as a number or a time."""
    return bool(_VALUE.fullmatch(cell))


def count_values(cells: Iterable[str]) -> int:
    return sum(map(is_value, cells))


def is_time_of_day(cell: str) -> bool:
    """Whether the cell is a timestamp or h:mm:ss, which need no unit."""
    return bool(TIMESTAMP.fullmatch(cell) or (CLOCK.fullmatch(cell) and cell.count(":") == 2))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that can be read in one way only, such as 12,5 or 0.250."""
    clear = (cell for cell in cells if NUMBER.fullmatch(cell) and not _EITHER.fullmatch(cell))
    return next((mark for cell in clear for mark in ".," if mark in cell), None)


def parse_decimal(cell: str) -> float:
    """A number too small for a thousands separator, so that either mark is the decimal one."""
    if not NUMBER.fullmatch(cell):
        raise ValueError("is not a number")
    return float(cell.replace(",", ".").replace("−", "-"))


def parse_grouped(cell: str, mark: str | None) -> float:
    """A number that may have thousands separators, given the file's decimal mark if known."""
    either, grouped = _EITHER.fullmatch(cell), _GROUPED.fullmatch(cell)
    if either and mark is None:
        raise ValueError(f"is ambiguous: its {either[1]!r} may mark decimals or thousands")
    if not grouped or (either and either[1] == mark):
        return parse_decimal(cell)
    whole, separator, fraction = grouped.groups(default="0")
    return float(f"{whole.replace(separator, '')}.{fraction}")
