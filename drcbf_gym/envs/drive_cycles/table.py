"""Where a file's table begins, and what its columns are called."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile, islice, takewhile, zip_longest

from drcbf_gym.envs.drive_cycles.cells import is_lost, is_value, starts_like_number
from drcbf_gym.envs.drive_cycles.headings import meaning, split_headings
from drcbf_gym.envs.drive_cycles.rows import (
    MAX_TITLE_ROWS,
    SPACES,
    Row,
    count_values,
    find_separator,
    split_rows,
)
from drcbf_gym.envs.drive_cycles.text import FileFault, Text

_RULE = re.compile(r"[-=_+:|\s]+")


@dataclass(frozen=True)
class Table:
    text: Text
    separator: str
    headings: list[str]  # empty strings where the file has none
    labels: list[str]  # the headings, each with its cell of the unit row
    heading_line: int
    first_line: int  # of the data
    first_cells: list[str]  # of the first row that holds two values

    def rows(self) -> Iterator[Row]:
        rows = split_rows(self.text, self.separator)
        return dropwhile(lambda row: row[0] < self.first_line, rows)


def find_table(text: Text) -> Table:
    table = _find_table(text, find_separator(text))
    if table.separator == "\t" and _is_padded(table):
        return _find_table(text, SPACES)
    return table


def _is_padded(table: Table) -> bool:
    """Whether runs of tabs line the columns up, rather than enclose empty cells."""
    headed = [i for i, heading in enumerate(table.headings) if heading]
    filled = [i for i, cell in enumerate(table.first_cells) if cell]
    return len(headed) == len(filled) and headed[0] == filled[0] and headed != filled


def _find_table(text: Text, separator: str) -> Table:
    above: list[Row] = []
    for line, cells in islice(split_rows(text, separator), MAX_TITLE_ROWS + 1):
        if count_values(cells) >= 2:
            table = _table_at(text, separator, above, (line, cells))
            timed = zip(table.labels, cells, strict=False)
            # Titles hold numbers too, but among words and under no time heading.
            if count_values(cells) == sum(map(bool, cells)) or any(
                meaning(label).is_time and is_value(cell) for label, cell in timed
            ):
                return table
        if not _RULE.fullmatch("".join(cells)):
            above.append((line, cells))
    if not above:
        raise FileFault("the file is empty. A drive cycle needs a time and a speed on each row.")
    raise FileFault(
        f"found no table of times and speeds in the first {MAX_TITLE_ROWS} rows. Write a row of "
        "headings, such as 'time_s,speed_kmh', and under it a plain number in each cell.",
        above[0][0],
    )


def _table_at(text: Text, separator: str, above: list[Row], first: Row) -> Table:
    """The table that `first` would belong to, if it were a row of data."""
    width = len(first[1])
    rows = [_as_headings(cells, separator, first[1]) for _, cells in above]
    top = _heading_row(rows, width)
    if top is None:
        headings = labels = [""] * width
        start = above[-1][0] if above and _is_damaged_data(above[-1][1]) else first[0]
        return Table(text, separator, headings, labels, start, start, first[1])
    headings = labels = rows[top]
    below = [i for i in range(top + 1, len(rows)) if not _is_comment(above[i][1])]
    if below and _is_unit_row(rows[below[0]]):
        pairs = list(zip_longest(headings, rows[below.pop(0)], fillvalue=""))
        headings = [heading for heading, _ in pairs]
        labels = [" ".join(pair).strip() for pair in pairs]
    start = above[below[0]][0] if below else first[0]
    return Table(text, separator, headings, labels, above[top][0], start, first[1])


def _heading_row(rows: list[list[str]], width: int) -> int | None:
    """The last row that has a time heading or, failing that, words over every column."""
    timed = [i for i, row in enumerate(rows) if len(row) >= 2 and _has_time(row)]
    if not timed:
        worded = (
            i for i, row in enumerate(rows) if len(row) >= width and not any(map(_is_datum, row))
        )
        return max(worded, default=None)
    top = timed[-1]
    if top and _is_unit_row(rows[top]) and len(rows[top - 1]) >= len(rows[top]):
        repeats = len(set(rows[top])) < len(rows[top])
        if top - 1 in timed or repeats:
            return top - 1
    return top


def _as_headings(cells: list[str], separator: str, data: list[str]) -> list[str]:
    """A row's cells as headings over `data`, cut afresh where the separator did not part them."""
    cells = [cell.replace("\n", " ") for cell in (cells[0].lstrip("#%/ "), *cells[1:])]
    filled = [cell for cell in cells if cell]
    if separator == SPACES:
        joined = " ".join(filled)
        return filled if len(filled) == len(data) else split_headings(joined, len(data)) or [joined]
    if separator == "," and len(cells) > len(data) and _is_cut_at_unit(*cells[:2]):
        return split_headings(", ".join(filled), len(data)) or cells
    # The first cell may hold its own heading and those of the unheaded columns after it.
    padded = cells + [""] * (len(data) - len(cells))
    columns = [i for i, cell in enumerate(data) if cell]
    unheaded = list(takewhile(lambda i: not padded[i], columns[1:]))
    if unheaded and (parts := split_headings(padded[columns[0]], len(unheaded) + 1)):
        for i, part in zip(columns, parts, strict=False):
            padded[i] = part
        if len(filled) == 1 or any(meaning(part).is_speed for part in parts[1:]):
            return padded
    return cells


def _is_cut_at_unit(first: str, second: str) -> bool:
    """Whether the comma of an unquoted "Time, secs" was taken for a separator."""
    name, unit = meaning(first), meaning(second.partition(" ")[0])
    return name.is_time and not name.time_units and unit.is_unit and bool(unit.time_units)


def _has_time(cells: list[str]) -> bool:
    return any(meaning(cell).is_time for cell in cells)


def _is_unit_row(cells: list[str]) -> bool:
    meanings = [meaning(cell) for cell in cells]
    named = any(m.names_speed or m.names_time for m in meanings)
    return any(m.is_unit for m in meanings) and not named and not count_values(cells)


def _is_comment(cells: list[str]) -> bool:
    # "#DIV/0!" and "#N/A" stand where a spreadsheet lost a number.
    marked = cells[0].partition(" ")[0] == "#" or (cells[0][:1] == "#" and not count_values(cells))
    return marked and not (_is_unit_row(cells) or is_lost(cells[0]))


def _is_datum(cell: str) -> bool:
    return is_value(cell) or is_lost(cell) or is_lost(f"#{cell}")  # a heading loses its "#"


def _is_damaged_data(cells: list[str]) -> bool:
    return (
        starts_like_number(cells[0])
        or is_lost(cells[0])
        or (len(cells) <= 2 and is_value(cells[-1]))
    )
