"""Read a drive cycle from a text table."""

import math
import os
import re
import warnings
from array import array
from collections import deque
from pathlib import Path

import numpy as np

from drcbf_gym.envs.drive_cycles import cells
from drcbf_gym.envs.drive_cycles.columns import (
    PASS_UNIT,
    find_columns,
    speed_scale,
    timestamps_beside,
)
from drcbf_gym.envs.drive_cycles.cycle import DriveCycle
from drcbf_gym.envs.drive_cycles.headings import meaning
from drcbf_gym.envs.drive_cycles.rows import SPACES
from drcbf_gym.envs.drive_cycles.table import Table, find_table
from drcbf_gym.envs.drive_cycles.text import FileFault, Text
from drcbf_gym.envs.drive_cycles.times import (
    PASS_TIME_UNIT,
    TIME_UNITS,
    Parser,
    doubt_about_seconds,
    time_parser,
)

_SUMMARY = re.compile(r"(total|sum|mean|average|avg|max|min)", re.IGNORECASE)
_NOISE = 0.1  # m/s: the most by which a sensor at rest reads below zero


class _OutOfOrderError(FileFault):
    pass


def load_drive_cycle(
    path: str | os.PathLike[str],
    unit: str | None = None,
    column: str | None = None,
    *,
    time_column: str | None = None,
    time_unit: str | None = None,
) -> DriveCycle:
    """Read a table of times and speeds, of at most 100 MB, as a cycle in s and m/s.

    Args:
        path: A text file, with commas, semicolons, tabs or spaces between its cells.
        unit: The speed's unit, "m/s", "km/h", "mph" or "ft/s", for a file that does not state it.
        column: The speed column's heading, for a file that has several. An exact match wins.
        time_column: The same for the time.
        time_unit: "s", "ms", "us", "ns", "min", "h", "d", "mm:ss", "hh:mm" or "hhmmss", for a file
            that does not state it.

    Raises:
        ValueError: The file is ambiguous or damaged, or contradicts `unit`. The message names the
            line and the remedy.
        OSError: The file cannot be opened.
    """
    if unit is not None:
        said = meaning(str(unit))
        if not said.is_unit or len(said.speed_units) != 1:
            raise ValueError(f"Unknown speed unit {unit!r}. Pass {PASS_UNIT}.")
        unit = said.speed_units[0]
    for name, heading, of in (("column", column, "speed"), ("time_column", time_column, "time")):
        if not isinstance(heading, str | None):
            raise ValueError(
                f"{name} must be the {of} column's heading as a string, not {heading!r}."
            )
    if time_unit is not None and time_unit not in TIME_UNITS:
        raise ValueError(f"Unknown time unit {time_unit!r}. Pass {PASS_TIME_UNIT}.")
    try:
        table = find_table(Text(Path(path).expanduser()))
        time_at, speed_at = find_columns(table, column, time_column)
        try:
            cycle, cautions = _read_cycle(table, (time_at, speed_at), unit, time_unit)
        except _OutOfOrderError:
            if time_column or (other := timestamps_beside(table, time_at)) is None:
                raise
            cycle, cautions = _read_cycle(table, (other, speed_at), unit, None)
    except FileFault as fault:
        where = f", line {fault.line}" if fault.line else ""
        raise ValueError(f"{os.fspath(path)}{where}: {fault}") from None
    if cautions:
        warnings.warn(f"{os.fspath(path)}: {'. '.join(cautions)}.", stacklevel=2)
    return cycle


def _read_cycle(
    table: Table, columns: tuple[int, int], unit: str | None, time_unit: str | None
) -> tuple[DriveCycle, list[str]]:
    """Also what the user should be told."""
    to_metres_per_second = speed_scale(table, columns[1], unit)
    parse_time, is_assumed = time_parser(table, *columns, time_unit)
    times, speeds, cautions = _read_rows(table, *columns, parse_time, _NOISE / to_metres_per_second)
    if len(times) < 2:
        raise FileFault(
            f"a drive cycle needs at least two rows with a time and a speed; found {len(times)}.",
            table.first_line,
        )
    if is_assumed:
        cautions.append(doubt_about_seconds(np.asarray(times), table.first_line))
    speed = np.asarray(speeds)
    speed *= to_metres_per_second
    return DriveCycle(times, speed), list(filter(None, cautions))


def _read_rows(
    table: Table, time_at: int, speed_at: int, parse_time: Parser, noise: float
) -> tuple["array[float]", "array[float]", list[str]]:
    times, speeds = array("d"), array("d")
    width, spaced = len(table.labels), table.separator == SPACES
    last_time, last_cell, lengths = -math.inf, "", (0, 0)
    gap: FileFault | None = None  # may end the cycle, but is a fault if more of it follows
    holes, below, raised = array("l"), 0, array("l")  # `below` of the holes follow the last speed
    for line, row in table.rows():
        time_cell = row[time_at] if time_at < len(row) else ""
        speed_cell = row[speed_at] if speed_at < len(row) else ""
        try:
            if len(row) > width or (spaced and len(row) < width):
                raise FileFault(
                    f"the row has {len(row)} cells, but the table has {width} columns. Give each "
                    "column one heading and one cell, and quote cells that hold the separator.",
                    line,
                )
            time = _parse(parse_time, "time", time_cell, line)
            if not speed_cell:
                holes.append(line)
                below += 1
                continue
            speed = _parse(cells.parse_decimal, "speed", speed_cell, line)
        except FileFault as fault:
            if not _may_follow_cycle(row, time_cell, speed_cell, table):
                raise gap or fault from None
            gap = gap or fault
            continue
        if gap:
            raise gap
        if time <= last_time:
            cause = "runs backwards" if time < last_time else "stands still"
            raise _OutOfOrderError(
                f"time {cause}, from {last_cell} to {time_cell}. "
                "Keep one trip to a file, with each time later than the one before.",
                line,
            )
        if speed < 0:
            if speed < -noise:
                raise FileFault(f"the speed {speed_cell} is negative. Give 0 or more.", line)
            raised.append(line)
            speed = 0.0
        times.append(time)
        speeds.append(speed)
        last_time, last_cell, below, lengths = time, time_cell, 0, (lengths[1], len(row))
    if gap and len(times) < 2:
        raise gap
    if not (gap or below) and lengths[0] > lengths[1] == max(time_at, speed_at) + 1:
        _refuse_if_cut_short(table, line)
    if width > 2:  # a cycle that is shorter than its neighbours just ends
        holes = holes[: len(holes) - below]
    notes = (holes, "Empty speeds left out"), (raised, "Slightly negative speeds taken as 0")
    return (
        times,
        speeds,
        [f"{what}: {len(at):,}, the first on line {at[0]}" for at, what in notes if at],
    )


def _refuse_if_cut_short(table: Table, line: int) -> None:
    before, last = deque(table.text, maxlen=2)
    if (
        last.strip()
        and last.count(table.separator) < before.count(table.separator)
        and "\n" not in last
    ):
        raise FileFault(
            "the last line is a cell short, so the file was cut off, perhaps within a number. "
            "Remove that line.",
            line,
        )


def _parse(parse: Parser, name: str, cell: str, line: int) -> float:
    try:
        value = parse(cell)
    except ValueError as error:
        cause = f"{cell[:40]!r} {error}" if cell else "is missing"
    else:
        if math.isfinite(value):
            return value
        cause = f"{cell[:40]!r} is too large"
    raise FileFault(f"the {name} {cause}. Write a plain number there, or remove the row.", line)


def _may_follow_cycle(row: list[str], time_cell: str, speed_cell: str, table: Table) -> bool:
    """Whether a row holds nothing of the cycle: it lies below a short column, or is a footnote."""
    width = len(table.labels)
    if cells.is_lost(time_cell) and (width <= 2 or all(map(cells.is_lost, filter(None, row)))):
        return False
    if not cells.starts_like_number(time_cell):
        # A footnote's words spill past the table, but a number with no time before it is data.
        loose = [speed_cell] if time_cell else [speed_cell, *row[width:]]
        return not any(map(cells.starts_like_number, loose)) or bool(_SUMMARY.match(row[0]))
    if len(row) > width or (table.separator == SPACES and 1 < len(row) < width):
        return False  # its cells may have shifted
    blank = not speed_cell or (width > 2 and speed_cell.casefold() in ("na", "nan", "#n/a"))
    return blank and cells.is_value(time_cell)
