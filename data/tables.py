"""Reads the pairs and annotation tables of PATN and its kin, as editors and spreadsheets save them."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from gpa.data.files import read_text
from gpa.data.images import is_image_name
from gpa.data.poses.pose import JOINTS, MAX_COORDINATE
from gpa.data.problems import Problem
from gpa.errors import UserError

MAX_LINE = 100_000
HEADER_LINES = 100  # titles and notes that may stand above the header
DELIMITERS = ",;\t|:"
Lines = Iterator[tuple[int, str]]
"""A file's lines, each with its number."""
_LAYOUTS = (("from", "to"), ("source", "target"))
_COLUMNS = ("name", "keypointsx", "keypointsy")
_LIST = re.compile(r"\[([^][]{34,}+)\]")  # 18 numbers need 35 characters; a name's "[1]" is left alone
_MARK = "\ue000"  # stands for a list while its line is split
_UNUSUAL = re.compile("[\"';(N]")
_NUMPY_SCALAR = re.compile(r"np\.\w+\(|\)")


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


@dataclass(frozen=True, slots=True)
class PairRow:
    line: int
    source: str
    target: str


def read_pair_table(path: Path, problems: list[Problem]) -> list[PairRow]:
    """The rows of a table with the columns from and to. What is wrong with single rows is added to `problems`."""
    lines = read_lines(path)
    if not (found := find_header(lines, *_LAYOUTS)):
        raise UserError(
            f"{path}: no header row has the columns from and to, so the pairs' direction is unknown. Add one."
        )
    header = found.columns
    names = next(layout for layout in _LAYOUTS if set(layout) <= set(header))
    if sum(map(header.count, names)) > 2:
        raise UserError(f"{path}, line {found.line}: {' or '.join(names)} heads two columns. Keep one.")
    source, target = map(header.index, names)
    rows, width = [], len(header)
    for number, line in lines:
        cells = split_cells(line, found.delimiters)
        if not any(cells) or ("." not in "".join(cells) and [column_name(cell) for cell in cells[:width]] == header):
            continue  # a blank row, or the header of a table joined to the end of this one
        if len(cells) == width + 1 and not is_image_name(cells[min(source, target)]) and is_image_name(cells[-1]):
            del cells[0]  # R and pandas can write an index column without a header
        cells += [""] * (width - len(cells))
        if cells[source] and cells[target] and not cells[0].startswith("#"):
            rows.append(PairRow(number, cells[source], cells[target]))
        elif any(map(is_image_name, cells)) and not cells[0].startswith("#"):
            message = "it does not name two images. Complete or remove it."
            problems.append(Problem("error", "bad row", path, number, message))
        else:
            problems.append(note_row(path, number))
    return rows


def read_target_first_table(path: Path, problems: list[Problem]) -> list[PairRow]:
    """NTED's list: on each line the target, then one or more sources."""
    lines = list(read_lines(path))
    sample = [line for _, line in lines[:HEADER_LINES]]
    delimiter = max(",;\t ", key=lambda x: sum(is_image_name(cell) for line in sample for cell in split_cells(line, x)))
    rows = []
    for number, line in lines:
        cells = split_cells(line, delimiter)
        names = [cell for cell in cells if is_image_name(cell) and not cells[0].startswith("#")]
        rows += [PairRow(number, source, names[0]) for source in names[1:]]
        if len(names) == 1:
            problems.append(Problem("error", "bad row", path, number, "it names a target but no source. Add one."))
        elif any(cells) and not names:
            problems.append(note_row(path, number))
    return rows


@dataclass(frozen=True)
class Annotations:
    """An annotation table's rows. `points` is (rows, 18, 2): x, y in its frame, or NaN for a missing joint."""

    lines: list[int]
    names: list[str]
    points: np.ndarray


def read_annotation_table(path: Path, problems: list[Problem]) -> Annotations:
    """A table of `name:keypoints_y:keypoints_x`. A spreadsheet splits the lists, so they are taken out first."""
    lines = read_lines(path)
    header = find_header(lines, _COLUMNS, mixed=True)
    if not header or any(header.columns.count(column) > 1 for column in _COLUMNS):
        raise UserError(
            f"{path}: no header row has the columns name, keypoints_y and keypoints_x once each, so y and x cannot be "
            "told apart. Add the line name:keypoints_y:keypoints_x if y comes first."
        )
    (name_at, x_at, y_at), delimiters = map(header.columns.index, _COLUMNS), header.delimiters
    numbers, names, points = [], [], []
    for number, line in lines:
        parts = _LIST.split(line)
        if len(parts) > 1 and parts[-1].startswith(","):  # columns that a spreadsheet added after the last list
            parts[-1] = parts[-1].replace(",", delimiters[:1])
        cells = split_cells(_MARK.join(parts[::2]), delimiters)
        marks = [place for place, cell in enumerate(cells) if cell == _MARK]
        if line.lstrip().startswith("#") or not (marks or "[" in line or any(map(is_image_name, cells))):
            if any(cells) and "keypointsx" not in map(column_name, cells):
                problems.append(note_row(path, number))
            continue
        try:
            shift = marks[0] - min(x_at, y_at) if len(marks) == 2 else 0  # an index column without a header
            lists = dict(zip(marks, parts[1::2], strict=True))
            name, xs, ys = cells[name_at + shift], _numbers(lists[x_at + shift]), _numbers(lists[y_at + shift])
            if not name or name == _MARK:
                raise ValueError
        except (ValueError, LookupError):
            message = f"it is not a name and two lists of {len(JOINTS)} numbers. Repair or remove it."
            problems.append(Problem("error", "bad row", path, number, message))
        else:
            numbers.append(number)
            names.append(name)
            points.append(np.array((xs, ys), np.float32))
    stacked = np.array(points, np.float32).reshape(-1, 2, len(JOINTS)).transpose(0, 2, 1)
    # One −1 alone is a real coordinate: joints can lie just outside the image.
    stacked[(stacked == -1).all(2) | np.isnan(stacked).any(2)] = np.nan
    return Annotations(numbers, names, stacked)


def _numbers(text: str) -> list[float]:
    cells = text.split(",")
    if len(cells) != len(JOINTS) or not text.isascii() or _UNUSUAL.search(text):
        text = _NUMPY_SCALAR.sub("", text).replace("−", "-").replace("None", "nan")
        cells = re.findall(r"[^\s,;|\"']+", text)
        if len(cells) != len(JOINTS):  # decimal commas
            cells = [cell.replace(",", ".") for cell in re.findall(r"[^\s;|\"']+", text)]
    values = list(map(float, cells))
    if len(values) != len(JOINTS) or any(map(float(MAX_COORDINATE).__lt__, map(abs, values))):
        raise ValueError
    return values
