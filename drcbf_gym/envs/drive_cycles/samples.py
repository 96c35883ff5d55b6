"""From the rows of a table to a time and a speed for each."""

import math
import re
from collections.abc import Iterator
from itertools import takewhile

import numpy as np
from numpy.typing import NDArray

from drcbf_gym.envs.drive_cycles.cells import LOST, NUMBER, is_value, parse_decimal
from drcbf_gym.envs.drive_cycles.rows import SPACES
from drcbf_gym.envs.drive_cycles.table import Table, cell_at
from drcbf_gym.envs.drive_cycles.text import FileFault
from drcbf_gym.envs.drive_cycles.times import Parser, time_parser

Samples = NDArray[np.void]
_FIELDS = [("line", int), ("time", float), ("speed", float)]
_SUMMARY = re.compile(r"total|sum|mean|average|avg|max|min", re.IGNORECASE)


def read_samples(
    table: Table, time_at: int, speed_at: int, time_unit: str | None
) -> tuple[Samples, bool]:
    """Each row's line, time in seconds and speed or NaN, and whether seconds were just assumed."""
    parse_time, assumes_seconds = time_parser(table, time_at, speed_at, time_unit)
    lines = (n for n, row in table.rows() if not _may_follow_cycle(table, row, time_at, speed_at))
    last_line = max(lines, default=0)

    def samples() -> Iterator[tuple[int, float, float]]:
        width_before = 0
        for line, row in takewhile(lambda each: each[0] <= last_line, table.rows()):
            if _may_have_shifted(table, row):
                raise FileFault(
                    f"the row has {len(row)} cells, but the table has {len(table.labels)} columns. "
                    "Give each column one heading and one cell, and quote cells that hold the "
                    "separator.",
                    line,
                )
            time = _parse(parse_time, "time", cell_at(row, time_at), line)
            speed = cell_at(row, speed_at)
            yield line, time, _parse(parse_decimal, "speed", speed, line) if speed else math.nan
            if line == last_line and width_before > len(row) == max(time_at, speed_at) + 1:
                _refuse_if_cut_off(table, line)
            width_before = len(row)

    return np.fromiter(samples(), _FIELDS), assumes_seconds


def _parse(parse: Parser, name: str, cell: str, line: int) -> float:
    try:
        if math.isfinite(value := parse(cell)):
            return value
        cause = f"{cell[:40]!r} is too large"
    except ValueError as error:
        cause = f"{cell[:40]!r} {error}" if cell else "is missing"
    raise FileFault(f"the {name} {cause}. Correct it, or remove the row.", line)


def _may_have_shifted(table: Table, row: list[str]) -> bool:
    width = len(table.labels)
    return len(row) > width or (table.separator == SPACES and 1 < len(row) < width)


def _may_follow_cycle(table: Table, row: list[str], time_at: int, speed_at: int) -> bool:
    """Whether a row could be a footnote, or lie below a cycle that is shorter than the others."""
    time, speed, width = cell_at(row, time_at), cell_at(row, speed_at), len(table.labels)
    if is_value(time):
        is_blank = speed.casefold() in ("", "na", "nan", "#n/a")
        return width > 2 and is_blank and not _may_have_shifted(table, row)
    if LOST.fullmatch(time) and (width <= 2 or all(map(LOST.fullmatch, filter(None, row)))):
        return False
    if _SUMMARY.match(row[0]) and not NUMBER.match(time):
        return True
    # A footnote's words spill past the table, but a number with no time before it is data.
    loose = [time, speed] if time else [speed, *row[width:]]
    return not any(map(NUMBER.match, loose))


def _refuse_if_cut_off(table: Table, line: int) -> None:
    *_, before, last = table.text.rsplit("\n", 2)
    is_unended = line == table.text.count("\n") + 1
    if is_unended and last.count(table.separator) < before.count(table.separator):
        raise FileFault(
            "the last line is a cell short, so the file was cut off, perhaps within a number. "
            "Remove that line.",
            line,
        )
