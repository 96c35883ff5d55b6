"""Which columns hold the time and the speed, and the speed's unit."""

import re
from collections.abc import Callable, Iterable

from drcbf_gym.envs.drive_cycles.cells import is_time_of_day
from drcbf_gym.envs.drive_cycles.headings import METRES_PER_SECOND, meaning, words
from drcbf_gym.envs.drive_cycles.table import Table, cell_at

PASS_UNIT = 'unit="m/s", "km/h", "mph" or "ft/s" (--lead-unit on the command line)'
_PASS_COLUMN = "column=... (--lead-column on the command line)"
_PASS_TIME = "time_column=... (--lead-time-column on the command line)"
_SYMBOLS = {"s": "seconds or distance", "h": "hours or height"}


def find_columns(
    table: Table, column: str | None, time_column: str | None, time_unit: str | None
) -> tuple[int, int]:
    """The indices of the time and of the speed."""
    if not any(table.labels):
        filled = [i for i, cell in enumerate(table.first_cells) if cell]
        if len(filled) == 2 and column is None and time_column is None:
            return filled[0], filled[1]
        raise table.fault(
            f"found no headings for the {len(filled)} columns, so nothing says which is the "
            "speed. Put a row such as 'time_s,speed_kmh' above them, one heading to a column."
        )
    times = _times(table) if time_column is None else [_named(table, time_column, _PASS_TIME)]
    speed = _only_speed(table, times) if column is None else _named(table, column, _PASS_COLUMN)
    if speed in times:
        raise table.fault(f"{column!r} is the time. Name the speed with {_PASS_COLUMN}.")
    label = table.labels[times[0]]
    # Beside "km/h", "s" is a unit too. Beside "v [km/h]", it may be a quantity's symbol.
    is_settled = time_column or time_unit or meaning(table.labels[speed]).is_unit
    if label.lower() in _SYMBOLS and not is_settled:
        raise table.fault(
            f"is {label!r} {_SYMBOLS[label.lower()]}? If it is the time, name it with "
            f"{_PASS_TIME}. If not, add a column of times."
        )
    if len(times) == 1:
        return times[0], speed
    are_alike = all(table.labels[i] == label for i in times)
    if are_alike and speed - 1 in times and times[-1] + 1 < len(table.labels):
        return speed - 1, speed  # each cycle has its own time to its left
    raise table.fault(
        f"the time is ambiguous: it may be {_list(table, times)}. Choose one with {_PASS_TIME}."
    )


def speed_scale(table: Table, index: int, unit: str | None) -> float:
    """Metres per second in one unit of the speed column."""
    label = table.labels[index]
    stated = meaning(label).speed_units
    if meaning(label).other_unit:
        raise table.fault(
            f"{label!r} is not in m/s, km/h, mph or ft/s. Convert it, or pass {_PASS_COLUMN}."
        )
    if unit is None and len(stated) != 1:
        cause = f"{label!r} names {' and '.join(stated) or 'none'}" if label else "it has no name"
        raise table.fault(f"the speed's unit is ambiguous: {cause}. Pass {PASS_UNIT}.")
    if unit and stated and unit not in stated:
        raise table.fault(
            f"unit={unit!r} contradicts the heading {label!r}, which says {' or '.join(stated)}. "
            "Leave out unit= (--lead-unit on the command line), or correct the heading."
        )
    return METRES_PER_SECOND[unit or stated[0]]


def timestamps_beside(table: Table, index: int) -> int | None:
    """Another time column, if just one holds dates or clock times."""
    times = (i for i, label in enumerate(table.labels) if i != index and meaning(label).is_time)
    found = [i for i in times if is_time_of_day(cell_at(table.first_cells, i))]
    return found[0] if len(found) == 1 else None


def _times(table: Table) -> list[int]:
    """The best candidates: numbers beat timestamps, and "Time" beats "Lap time" and "s"."""
    ranks = {}
    for i, label in enumerate(table.labels):
        said, cell = meaning(label), cell_at(table.first_cells, i)
        if said.is_time:
            is_number = not re.search(r"\d[-:/]\d", cell)
            ranks[i] = is_number, is_time_of_day(cell), said.plain, said.names_time
    if not ranks:
        raise table.fault(
            f"no column is headed as the time; found {_list(table)}. Give each column its own "
            f"heading, and call the time 'time_s', or name it with {_PASS_TIME}."
        )
    return [i for i, rank in ranks.items() if rank == max(ranks.values())]


def _only_speed(table: Table, times: list[int]) -> int:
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
        cause = f"no column is headed as a speed; found {_list(table)}"
    raise table.fault(f"{cause}. Choose one with {_PASS_COLUMN}.")


def _named(table: Table, column: str, how: str) -> int:
    """The one column that matches under the strictest comparison that any does."""
    forms: list[Callable[[str], str]] = [str, str.casefold, words, _without_unit]
    names = [(cell_at(table.headings, i), label) for i, label in enumerate(table.labels)]
    for form in forms:
        wanted = words(column) if form is _without_unit else form(column)
        matches = [i for i, pair in enumerate(names) if wanted and wanted in map(form, pair)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise table.fault(
                f"column={column!r} is ambiguous: it matches {_list(table, matches)}. Pass one "
                f"heading exactly as {how}; rename headings that are the same."
            )
    raise table.fault(f"no column is headed {column!r}. Pass one of {_list(table)} as {how}.")


def _without_unit(heading: str) -> str:
    parts = words(heading).split()
    ends = (i for i in range(1, len(parts)) if meaning(" ".join(parts[i:])).is_unit)
    return " ".join(parts[: next((i for i in ends if not parts[i].isdecimal()), None)])


def _list(table: Table, indices: Iterable[int] = ()) -> str:
    """The labels of those columns, or of all."""
    chosen = [table.labels[i] for i in indices] or table.labels
    labels = [repr(label[:80]) for label in chosen if label]
    return ", ".join(labels[:40]) + (f" and {len(labels) - 40} more" if len(labels) > 40 else "")
