"""From the cells of the time column to seconds."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import islice

import dateutil.parser
import numpy as np

from drcbf_gym.envs.drive_cycles import cells
from drcbf_gym.envs.drive_cycles.headings import SECONDS, meaning
from drcbf_gym.envs.drive_cycles.table import Table, cell_at
from drcbf_gym.envs.drive_cycles.text import FileFault
from drcbf_gym.trusted.arrays import Array

Parser = Callable[[str], float]

_SCALES = SECONDS | {"us": 1e-6, "d": 86_400.0}
_SHORT_CLOCKS = {"mm:ss": 1.0, "hh:mm": 60.0}
TIME_UNITS = (*_SCALES, *_SHORT_CLOCKS, "hhmmss")
PASS_TIME_UNIT = (
    f"time_unit=, one of {', '.join(TIME_UNITS)} (--lead-time-unit on the command line)"
)
_SECONDS = re.compile(r"(?<=\d:\d\d):([0-5]\d(?:[.,]\d+)?)(?![\d:.,])")
_YEAR_5000 = 1e11  # in seconds since 1970
_SHORTEST, _LONGEST = 5e-4, 100.0  # seconds between rows


def time_parser(table: Table, time_at: int, speed_at: int, unit: str | None) -> tuple[Parser, bool]:
    """The parser for the form of the column's first cell, and whether it just assumes seconds."""
    first, label = cell_at(table.first_cells, time_at), table.labels[time_at]
    if cells.TIMESTAMP.fullmatch(first):
        *_, last = filter(cells.TIMESTAMP.fullmatch, table.column(time_at))
        return _timestamp_parser(first, last), False
    if cells.is_time_of_day(first):
        start = _parse_clock(first, first)
        return lambda cell: round(_parse_clock(first, cell) - start, 9), False
    if cells.CLOCK.fullmatch(first):
        form = unit or next((each for each in _SHORT_CLOCKS if each in label.lower()), "")
        if form not in _SHORT_CLOCKS:
            raise table.fault(f"the time {first!r} may be mm:ss or hh:mm. Pass {PASS_TIME_UNIT}.")
        return lambda cell: _parse_clock(first, cell) * _SHORT_CLOCKS[form], False
    if unit == "hhmmss":
        return _parse_hhmmss, False

    unit = _agreed_unit(table, label, unit)
    times, speeds = (list(islice(table.column(i), 1000)) for i in (time_at, speed_at))
    mark = cells.decimal_mark(times + speeds)
    if table.separator == "," and "." in "".join(times):
        mark = mark or "."
    scale = _SCALES[unit or "s"]
    # Dividing gives 300 ms the same bits as 0.3 s.
    factor, divisor = (1.0, round(1 / scale)) if scale < 1 else (scale, 1)
    return lambda cell: cells.parse_grouped(cell, mark) * factor / divisor, unit is None


def doubt_about_seconds(times: Array, line: int) -> list[str]:
    """Cautions about times that have no unit. Those that cannot well be seconds are a fault."""
    gaps = np.diff(times)
    usual = float(np.median(gaps))
    fits_hhmmss = times[0] >= 1000 and times[-1] < 24e4 and (times % 100 < 60).all()
    if abs(times[0]) > _YEAR_5000:
        cause = "they start thousands of years after 1970"
    elif usual < _SHORTEST:
        cause = f"the rows are {usual:.3g} apart, as if in days"
    elif fits_hhmmss and times[0] // 100 < times[-1] // 100 and gaps.min() < 20:
        cause = "they skip from 59 to 100, as hhmmss does"
    elif usual >= _LONGEST:
        return [f"The times were taken for seconds, {usual:g} apart. If not, pass {PASS_TIME_UNIT}"]
    else:
        return []
    raise FileFault(
        f"the times have no unit, and do not look like seconds: {cause}. Pass {PASS_TIME_UNIT}.",
        line,
    )


def _agreed_unit(table: Table, label: str, given: str | None) -> str | None:
    """The unit of a column of numbers, if its heading or the caller states one."""
    said = meaning(label)
    stated = said.time_units[0] if len(said.time_units) == 1 and not said.other_unit else None
    unit = given or stated
    # Brackets that hold no known unit, as in "Time (jiffies)", hold an unknown one.
    if not unit and (said.other_unit or said.time_units or re.search(r"[(\[]\s*\w", label)):
        raise table.fault(
            f"the unit of {label!r} is unclear. Give the time in s, ms, min or h, and say so, or "
            f"pass {PASS_TIME_UNIT}."
        )
    if given in _SHORT_CLOCKS or (given and stated and _SCALES[given] != _SCALES[stated]):
        raise table.fault(
            f"time_unit={given!r} contradicts the column {label!r}. Leave it out, or correct the "
            "heading."
        )
    return unit


def _timestamp_parser(first: str, last: str) -> Parser:
    """Day, month and year are taken in the order that makes the log shortest."""
    order, orders = "year", ["year"] if first[:4].isdecimal() else ["year", "day", "month"]
    with suppress(ValueError):  # a date that is not valid is reported later, with its line
        order = min(orders, key=lambda each: abs(_instant(last, each) - _instant(first, each)))
    return lambda cell: (_instant(cell, order) - _instant(first, order)).total_seconds()


@lru_cache(maxsize=8)  # dateutil is slow, so it reads each minute only once
def _instant(cell: str, order: str) -> datetime:
    if seconds := _SECONDS.search(cell):
        minute = _instant(cell[: seconds.start()] + cell[seconds.end() :], order)
        return minute + timedelta(seconds=float(seconds[1].replace(",", ".")))
    if cells.TIMESTAMP.fullmatch(cell):
        first = {"yearfirst": order == "year", "dayfirst": order == "day"}
        with suppress(ValueError, OverflowError):
            return dateutil.parser.parse(cell, tzinfos=lambda name, offset: offset or 0, **first)
    raise ValueError("is not a valid date and time")


def _parse_clock(first: str, cell: str) -> float:
    """h:mm:ss, mm:ss or hh:mm, in the unit of its last part."""
    clock = cells.CLOCK.fullmatch(cell)
    if not clock or cell.count(":") != first.count(":"):
        raise ValueError(f"is not a valid time in the form of {first!r}")
    parts = [cells.parse_decimal(part) for part in clock[1].split(":")]
    if half_of_day := clock[2]:
        parts[0] = parts[0] % 12 + (12 if half_of_day in "Pp" else 0)
    return sum(part * 60**place for place, part in enumerate(reversed(parts)))


def _parse_hhmmss(cell: str) -> float:
    rest, seconds = divmod(cells.parse_decimal(cell), 100)
    hours, minutes = divmod(rest, 100)
    if hours < 0 or max(minutes, seconds) >= 60:
        raise ValueError("is not a time in the form hhmmss")
    return 3600 * hours + 60 * minutes + seconds
