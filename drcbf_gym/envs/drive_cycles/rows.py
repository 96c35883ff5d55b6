"""From text to rows of cells."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from drcbf_gym.envs.drive_cycles.cells import DASH, TIMESTAMP, count_values
from drcbf_gym.envs.drive_cycles.text import FileFault

Row = tuple[int, list[str]]  # its line in the file, and its cells

SPACES = " "
MAX_TITLE_ROWS = 200

_TOKEN = re.compile(rf'"[^"]*"|{TIMESTAMP.pattern}|\d+:\S+ [AaPp][Mm]\b|\S+')
# Where wide gaps part the columns, a single space does not end a cell of words.
_ALIGNED_TOKEN = re.compile(rf"[^\W\d]\S*(?: \S+)*|{_TOKEN.pattern}")


def find_separator(text: str) -> str:
    """The separator that cuts the first lines into numbers."""
    if stated := re.match(r'\s*"?sep=(.)', text, re.IGNORECASE):
        return stated[1]
    scores = dict.fromkeys(("\t", ";", "|", ",", SPACES), 0)
    for line in islice(filter(str.strip, _lines(text)), 3 * MAX_TITLE_ROWS):
        tokens = line.split()
        for separator in scores:
            if separator == "," and 2 <= len(tokens) == count_values(tokens):
                continue  # the commas of "0,5 1,5" mark decimals
            with suppress(FileFault):
                rows = split_rows(line, separator)
                scores[separator] += any(count_values(cells) >= 2 for _, cells in rows)
    # Commas and spaces also occur within cells, so the others win unless they fit far worse.
    return next((s for s, score in scores.items() if 2 * score > max(scores.values())), ",")


def split_rows(text: str, separator: str) -> Iterator[Row]:
    """Every row that is not empty. A dash is an empty cell."""
    rows = _spaced_rows(text) if separator == SPACES else _separated_rows(text, separator)
    for line, cells in rows:
        cells = ["" if DASH.fullmatch(cell) else cell for cell in map(str.strip, cells)]
        while cells and not cells[-1] and separator != SPACES:
            cells.pop()
        if any(cells):
            yield line, cells


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _separated_rows(text: str, separator: str) -> Iterator[Row]:
    reader, line = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > line:  # a quoted cell has several lines, which must not be data
                swallowed = (part for cell in cells for part in cell.split("\n")[1:])
                if any(count_values(part.split(separator)) >= 2 for part in swallowed):
                    raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise FileFault('a quote (") opens and does not close. Remove it.', line) from None


def _spaced_rows(text: str) -> Iterator[Row]:
    spans: list[tuple[int, int]] = []  # of the widest row of numbers so far, if it is aligned
    for number, line in enumerate(_lines(text), start=1):
        token = _ALIGNED_TOKEN if "  " in line or "\t" in line else _TOKEN
        cells = token.findall(line)
        if len(cells) < len(spans):
            cells = _place(line, spans) or cells
        elif len(cells) > len(spans) and "  " in line and count_values(cells) == len(cells):
            spans = [each.span() for each in _TOKEN.finditer(line)]
        yield number, [cell.strip('"') for cell in cells]


def _place(line: str, spans: list[tuple[int, int]]) -> list[str] | None:
    """Put each cell of a short row in the column that it stands under, if all stand under one."""
    cells = [""] * len(spans)
    for token in _TOKEN.finditer(line):
        under = [i for i, (a, b) in enumerate(spans) if token.start() < b and a < token.end()]
        if len(under) != 1 or cells[under[0]]:
            return None
        cells[under[0]] = token[0]
    return cells
