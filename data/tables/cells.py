"""Splits a table's lines into cells, and works out which delimiter it uses."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from gpa.data.files import read_text
from gpa.data.problems import Problem
from gpa.errors import UserError

MAX_LINE = 100_000
HEADER_LINES = 100  # titles and notes that may stand above the header
DELIMITERS = ",;\t|:"
Lines = Iterator[tuple[int, str]]
"""A file's lines, each with its number."""


@dataclass(frozen=True)
class Header:
    """A table's header row: its line, its cells as `column_name` spells them, and the delimiters between them."""

    line: int
    columns: list[str]
    delimiters: str


def read_lines(path: Path) -> Lines:
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if len(line) > MAX_LINE:
            raise UserError(f"{path}, line {number}: it has more than {MAX_LINE:,} characters. Give a table in rows.")
        yield number, line


def find_header(lines: Lines, *layouts: Sequence[str], mixed: bool = False) -> Header | None:
    """Consume the lines up to the first that has all the columns of one of the `layouts`.

    With `mixed`, every delimiter in that line counts, as when a spreadsheet has put its own around the table's.
    """
    for number, line in islice(lines, HEADER_LINES + 1):
        candidates = ["".join(x for x in DELIMITERS if x in line)] if mixed else list(DELIMITERS)
        if len(split_cells(line, " ")) in map(len, layouts):  # a title such as "pairs from A to B" is no header
            candidates.append(" ")
        for delimiters in filter(None, candidates):
            columns = [column_name(cell) for cell in split_cells(line, delimiters)]
            if any(set(layout) <= set(columns) for layout in layouts):
                return Header(number, columns, delimiters)
    return None


def split_cells(line: str, delimiters: str) -> list[str]:
    """One line's cells, split at each of the delimiters. A stray quote cannot swallow the rows after it."""
    cells = [line]
    for delimiter in delimiters:
        cells = [part for cell in cells for part in _split(cell, delimiter)]
    return cells


def column_name(cell: str) -> str:
    """A header's cell without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", cell.casefold())


def note_row(path: Path, line: int) -> Problem:
    """The warning for a row that names no image."""
    return Problem("warning", "row left out", path, line, "it names no image, so it is left out as a note.")


def _split(line: str, delimiter: str) -> list[str]:
    if len(cells := next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) or [""]) == 1:
        cells = next(csv.reader(cells, delimiter=delimiter)) or [""]  # a whole row that was saved as one cell
    return [cell.strip(" \t\xa0\u200b\"'“”") for cell in cells]
