"""Which columns hold the time and the speed, and in which units."""

import re
from collections.abc import Callable, Iterable
from itertools import zip_longest

from drcbf_gym.envs.drive_cycles.cells import is_clock
from drcbf_gym.envs.drive_cycles.headings import METRES_PER_SECOND, meaning, words
from drcbf_gym.envs.drive_cycles.table import Table
from drcbf_gym.envs.drive_cycles.text import FileFault

PASS_UNIT = 'unit="m/s", "km/h", "mph" or "ft/s" (--lead-unit on the command line)'
PASS_COLUMN = "column=... (--lead-column on the command line)"
_PASS_TIME = "time_column=... (--lead-time-column on the command line)"


def find_columns(table: Table, column: str | None, time_column: str | None) -> tuple[int, int]:
    """The indices of the time and of the speed."""
    if not any(table.labels):
        filled = [i for i, cell in enumerate(table.first_cells) if cell]
        if len(filled) == 2 and column is None and time_column is None:
            return filled[0], filled[1]
        raise FileFault(
            f"found no headings for the {len(filled)} columns, so nothing says which is the "
            "speed. Put a row such as 'time_s,speed_kmh' above them, one heading to a column.",
            table.heading_line,
        )
    times = (
        _time_columns(table)
        if time_column is None
        else [_named_column(table, time_column, _PASS_TIME)]
    )
    speed = (
        _only_speed_column(table, times)
        if column is None
        else _named_column(table, column, PASS_COLUMN)
    )
    if speed in times:
        raise _fault(table, f"{column!r} is the time. Name the speed with {PASS_COLUMN}.")
    if len(times) == 1:
        return times[0], speed
    alike = len({table.labels[i] for i in times}) == 1
    if alike and speed - 1 in times and times[-1] + 1 < len(table.labels):
        return speed - 1, speed  # each cycle has its own time to its left
    raise _fault(
        table,
        f"the time is ambiguous: it may be {_list(table, times)}. Choose one with {_PASS_TIME}.",
    )


def speed_scale(table: Table, index: int, unit: str | None) -> float:
    """Metres per second in one unit of the speed column."""
    label = table.labels[index]
    stated = meaning(label).speed_units
    if meaning(label).other_unit:
        raise _fault(
            table,
            f"{label!r} is not in m/s, km/h, mph or ft/s. Convert it, or pass another "
            f"{PASS_COLUMN}.",
        )
    if unit is None:
        if len(stated) == 1:
            return METRES_PER_SECOND[stated[0]]
        cause = (
            f"{label!r} names {' and '.join(stated) or 'none'}" if label else "it has no heading"
        )
        raise _fault(table, f"the speed's unit is ambiguous: {cause}. Pass {PASS_UNIT}.")
    if stated and unit not in stated:
        raise _fault(
            table,
            f"unit={unit!r} contradicts the heading {label!r}, which says {' or '.join(stated)}. "
            "Leave out unit= (--lead-unit on the command line), or correct the heading.",
        )
    return METRES_PER_SECOND[unit]


def timestamps_beside(table: Table, index: int) -> int | None:
    """Another time column, if just one holds dates or clock times."""
    pairs = enumerate(zip(table.labels, table.first_cells, strict=False))
    found = [
        i for i, (label, cell) in pairs if i != index and meaning(label).is_time and is_clock(cell)
    ]
    return found[0] if len(found) == 1 else None


def _time_columns(table: Table) -> list[int]:
    """The best candidates: numbers beat dates, and "Time" beats "Lap time" and "s"."""
    ranks = {
        i: (not re.search(r"\d[-:/]\d", cell), is_clock(cell), said.plain, said.names_time)
        for i, (label, cell) in enumerate(
            zip_longest(table.labels, table.first_cells, fillvalue="")
        )
        if (said := meaning(label)).is_time
    }
    if not ranks:
        raise _fault(
            table,
            f"no column is headed as the time; found {_list(table, range(len(table.labels)))}. "
            "Give each column its own heading, and call the time 'time_s', or name it with "
            f"{_PASS_TIME}.",
        )
    return [i for i, rank in ranks.items() if rank == max(ranks.values())]


def _only_speed_column(table: Table, times: list[int]) -> int:
    said = {i: meaning(label) for i, label in enumerate(table.labels) if label and i not in times}
    speeds = [i for i, m in said.items() if m.is_speed]
    # Among cycles headed by their names, one called "High speed" is no likelier than the rest.
    if not any(said[i].plain or (said[i].names_speed and said[i].speed_units) for i in speeds):
        rivals = [i for i, m in said.items() if not (m.other_unit or m.is_time)]
        unexplained = [i for i in rivals if not said[i].other_quantity]
        # With no sign of a speed anywhere, "Phase 1" or "Grade" may be a cycle's name too.
        speeds = unexplained if speeds or not unexplained else rivals
    if len(speeds) == 1:
        return speeds[0]
    if speeds:
        cause = f"the speed column is ambiguous: it may be {_list(table, speeds)}"
    else:
        cause = f"no column is headed as a speed; found {_list(table, range(len(table.labels)))}"
    raise _fault(table, f"{cause}. Choose one with {PASS_COLUMN}.")


def _named_column(table: Table, column: str, how: str) -> int:
    """The one column that matches under the strictest comparison that any does."""
    forms: list[Callable[[str], str]] = [str, str.casefold, words, _without_unit]
    for form in forms:
        wanted = words(column) if form is _without_unit else form(column)
        names = enumerate(zip(table.headings, table.labels, strict=True))
        matches = [i for i, pair in names if wanted and wanted in map(form, pair)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise _fault(
                table,
                f"column={column!r} is ambiguous: it matches {_list(table, matches)}. Pass one "
                f"heading exactly as {how}; rename headings that are the same.",
            )
    raise _fault(
        table,
        f"no column is headed {column!r}. "
        f"Pass one of {_list(table, range(len(table.labels)))} as {how}.",
    )


def _without_unit(heading: str) -> str:
    parts = words(heading).split()
    ends = (i for i in range(1, len(parts)) if meaning(" ".join(parts[i:])).is_unit)
    return " ".join(parts[: next((i for i in ends if not parts[i].isdecimal()), None)])


def _list(table: Table, indices: Iterable[int]) -> str:
    labels = [repr(table.labels[i][:80]) for i in indices if table.labels[i]]
    return ", ".join(labels[:40]) + (f" and {len(labels) - 40} more" if len(labels) > 40 else "")


def _fault(table: Table, message: str) -> FileFault:
    return FileFault(message, table.heading_line)
