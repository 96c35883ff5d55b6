"""Where a file's table begins, and what its columns are called."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile, islice, takewhile, zip_longest

from drcbf_gym.envs.drive_cycles.cells import LOST, NUMBER, count_values, is_value
from drcbf_gym.envs.drive_cycles.headings import meaning, split_headings
from drcbf_gym.envs.drive_cycles.rows import MAX_TITLE_ROWS, SPACES, Row, find_separator, split_rows
from drcbf_gym.envs.drive_cycles.text import FileFault

_RULE = re.compile(r"[-=_+:|\s]+")


@dataclass(frozen=True)
class Table:
    text: str
    separator: str
    headings: list[str]  # empty strings where the file has none
    labels: list[str]  # the headings, each with its cell of the unit row
    heading_line: int
    first_line: int  # of the data
    first_cells: list[str]  # of the first row that holds two values

    def rows(self) -> Iterator[Row]:
        rows = split_rows(self.text, self.separator)
        return dropwhile(lambda row: row[0] < self.first_line, rows)

    def column(self, index: int) -> Iterator[str]:
        return (cell_at(cells, index) for _, cells in self.rows())

    def fault(self, message: str) -> FileFault:
        return FileFault(message, self.heading_line)


def cell_at(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def find_table(text: str) -> Table:
    table = _find_table(text, find_separator(text))
    headed = [i for i, heading in enumerate(table.headings) if heading]
    filled = [i for i, cell in enumerate(table.first_cells) if cell]
    is_padded = len(headed) == len(filled) and headed[0] == filled[0] and headed != filled
    # Runs of tabs may line the columns up, rather than enclose empty cells.
    return _find_table(text, SPACES) if table.separator == "\t" and is_padded else table


def _find_table(text: str, separator: str) -> Table:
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
        "headings, such as 'time_s,speed_kmh', and under it a plain number in each cell. Save a "
        "spreadsheet or other binary file as CSV.",
        above[0][0],
    )


def _table_at(text: str, separator: str, above: list[Row], first: Row) -> Table:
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
        pairs = zip_longest(headings, rows[below.pop(0)], fillvalue="")
        labels = [" ".join(pair).strip() for pair in pairs]
    start = above[below[0]][0] if below else first[0]
    return Table(text, separator, headings, labels, above[top][0], start, first[1])


def _heading_row(rows: list[list[str]], width: int) -> int | None:
    """The last row that has a time heading or, failing that, words over every column."""
    timed = [i for i, row in enumerate(rows) if row[1:] and any(meaning(c).is_time for c in row)]
    if not timed:
        wide = (i for i, row in enumerate(rows) if len(row) >= width)
        return max((i for i in wide if not any(map(_is_datum, rows[i]))), default=None)
    top = timed[-1]
    if top and _is_unit_row(rows[top]) and len(rows[top - 1]) >= len(rows[top]):
        repeats = len(set(rows[top])) < len(rows[top])  # as units do, and headings do not
        if top - 1 in timed or repeats:
            return top - 1
    return top


def _as_headings(cells: list[str], separator: str, data: list[str]) -> list[str]:
    """A row's cells as headings over `data`, cut afresh where the separator did not part them."""
    first = cells[0].lstrip("#%/ ")  # a row of headings may be marked as a comment
    if separator == SPACES:
        cells = [first, *cells[1:]] if first or not cells[0] else cells[1:]
        joined = " ".join(filter(None, cells))
        return cells if len(cells) == len(data) else split_headings(joined, len(data)) or [joined]
    cells = [cell.replace("\n", " ") for cell in (first, *cells[1:])]
    filled = [cell for cell in cells if cell]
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


def _is_unit_row(cells: list[str]) -> bool:
    """Whether a row has a unit, or a gap for a quantity with none, and no name or number."""
    meanings = [meaning(cell) for cell in cells]
    if any(m.names_speed or m.names_time for m in meanings) or any(map(_is_datum, cells)):
        return False
    return any(m.is_unit for m in meanings) or not all(cells)


def _is_comment(cells: list[str]) -> bool:
    # "#DIV/0!" and "#N/A" stand where a spreadsheet lost a number.
    marked = cells[0].partition(" ")[0] == "#" or (cells[0][:1] == "#" and not count_values(cells))
    filled = [cell for cell in cells if cell]
    return marked and not (_is_unit_row(filled) or LOST.fullmatch(cells[0]))


def _is_datum(cell: str) -> bool:
    # A row that is read as headings has lost its "#".
    return is_value(cell) or any(map(LOST.fullmatch, (cell, f"#{cell}")))


def _is_damaged_data(cells: list[str]) -> bool:
    starts_as_data = NUMBER.match(cells[0]) or LOST.fullmatch(cells[0])
    return bool(starts_as_data) or (len(cells) <= 2 and is_value(cells[-1]))
