"""From a time cell to seconds, and whether a unit that was only assumed is believable."""

import re
from collections.abc import Callable
from itertools import islice

import numpy as np

from drcbf_gym.envs.drive_cycles import cells
from drcbf_gym.envs.drive_cycles.headings import SECONDS, meaning
from drcbf_gym.envs.drive_cycles.table import Table
from drcbf_gym.envs.drive_cycles.text import FileFault
from drcbf_gym.kernel.arrays import Array

Parser = Callable[[str], float]

_SCALES = SECONDS | {"us": 1e-6, "d": 86_400.0}
_HALF_CLOCKS = {"mm:ss": 1.0, "hh:mm": 60.0}
TIME_UNITS = (*_SCALES, *_HALF_CLOCKS, "hhmmss")
PASS_TIME_UNIT = (
    f"time_unit=, one of {', '.join(TIME_UNITS)} (--lead-time-unit on the command line)"
)
_YEAR_5000 = 1e11  # in seconds since 1970
_SHORTEST, _LONGEST = 5e-4, 100.0  # seconds between rows


def time_parser(table: Table, time_at: int, speed_at: int, unit: str | None) -> tuple[Parser, bool]:
    """Also whether seconds are merely assumed."""
    start = table.first_cells[time_at] if time_at < len(table.first_cells) else ""
    label = table.labels[time_at]
    if cells.is_clock(start):
        return lambda cell: cells.parse_clock(cell, start), False
    if cells.is_half_clock(start):
        form = unit or next((each for each in _HALF_CLOCKS if each in label.lower()), "")
        if form not in _HALF_CLOCKS:
            raise FileFault(
                f"the time {start!r} may be mm:ss or hh:mm. Pass {PASS_TIME_UNIT}.",
                table.first_line,
            )
        return lambda cell: cells.parse_half_clock(cell) * _HALF_CLOCKS[form], False
    if unit == "hhmmss":
        return cells.parse_packed, False
    said = meaning(label)
    stated = said.time_units[0] if len(said.time_units) == 1 and not said.other_unit else None
    # Brackets that hold no known unit, as in "Time (jiffies)", hold an unknown one.
    if not (unit or stated) and (
        said.other_unit or said.time_units or re.search(r"[(\[]\s*\w", label)
    ):
        raise FileFault(
            f"the unit of {label!r} is unclear. Give the time in s, ms, min or h, and say so, or "
            f"pass {PASS_TIME_UNIT}.",
            table.heading_line,
        )
    scale = _SCALES.get(unit or stated or "s")
    if scale is None or (stated and scale != _SCALES[stated]):
        raise FileFault(
            f"time_unit={unit!r} contradicts the column {label!r}, which begins with {start!r}. "
            "Leave it out, or correct the heading.",
            table.heading_line,
        )
    sample = [row for _, row in islice(table.rows(), 1000) if len(row) > max(time_at, speed_at)]
    mark = cells.decimal_mark(row[i] for i in (time_at, speed_at) for row in sample)
    if not mark and table.separator == "," and any("." in row[time_at] for row in sample):
        mark = "."
    # Dividing gives 300 ms the same bits as 0.3 s.
    times, per_second = (1.0, round(1 / scale)) if scale < 1 else (scale, 1)
    return lambda cell: cells.parse_grouped(cell, mark) * times / per_second, not (unit or stated)


def doubt_about_seconds(times: Array, line: int) -> str:
    """A caution, or "". Times that cannot well be seconds are a fault."""
    gaps = np.diff(times)
    usual, cause = float(np.median(gaps)), ""
    # In hhmmss each new minute skips 40, and each new hour 4,000 more.
    skips = np.diff(times // 100) > 0
    is_clock = times[0] >= 0 and times[-1] < 24e4 and (times % 100 < 60).all()
    if abs(times[0]) > _YEAR_5000:
        cause = "they start thousands of years after 1970"
    elif usual < _SHORTEST:
        cause = f"the rows are {usual:.3g} apart, as if in days"
    elif is_clock and times[0] >= 1000 and skips.any() and gaps.min() < 20:
        cause = "they skip from 59 to 100, as hhmmss does"
    if cause:
        raise FileFault(
            f"the times have no unit, and do not look like seconds: {cause}. Pass "
            f"{PASS_TIME_UNIT}.",
            line,
        )
    if usual < _LONGEST:
        return ""
    return f"the times were taken for seconds, {usual:g} apart. If not, pass {PASS_TIME_UNIT}"
