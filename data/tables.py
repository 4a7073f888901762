"""The pairs and annotation tables of PATN and its kin, as editors and spreadsheets save them."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpa.data.files import read_text
from gpa.data.images import is_image_name
from gpa.data.pose import JOINTS, MAX_COORDINATE
from gpa.data.problems import Problem
from gpa.errors import UserError

MAX_LINE = 100_000
_HEADER_LINES = 100
_DELIMITERS = ",;\t|:"
_PAIR_COLUMNS = (("from", "to"), ("source", "target"))
_LIST = re.compile(r"\[([^][]{34,}+)\]")  # 18 numbers need 35 characters; a name's "[1]" is left alone
_MARK = "\ue000"  # stands for a list while its line is split
_UNUSUAL = re.compile("[\"';(N]")
_NUMPY_SCALAR = re.compile(r"np\.\w+\(|\)")


@dataclass(frozen=True, slots=True)
class PairRow:
    line: int
    source: str
    target: str


@dataclass(frozen=True)
class Annotations:
    """`points` is (rows, 18, 2) as x, y in the table's frame, with NaN for a missing joint."""

    lines: list[int]
    names: list[str]
    points: np.ndarray


def read_pair_table(path: Path, problems: list[Problem]) -> list[PairRow]:
    lines = _lines(path)
    header, delimiter, source, target = _pair_header(path, lines)
    rows, width = [], len(header)
    for number, cells in _records(lines, delimiter):
        if not any(cells) or ("." not in "".join(cells) and [_word(cell) for cell in cells[:width]] == header):
            continue  # a blank row, or the header of a table joined to the end of this one
        if len(cells) == width + 1 and not is_image_name(cells[min(source, target)]) and is_image_name(cells[-1]):
            del cells[0]  # R and pandas can write an index column without a header
        cells += [""] * (width - len(cells))
        if cells[source] and cells[target] and not cells[0].startswith("#"):
            rows.append(PairRow(number, cells[source], cells[target]))
        elif any(map(is_image_name, cells)) and not cells[0].startswith("#"):
            problems.append(
                Problem("error", "bad row", path, number, "it does not name two images. Complete or remove it.")
            )
        else:
            problems.append(note_row(path, number))
    return rows


def read_target_first_table(path: Path, problems: list[Problem]) -> list[PairRow]:
    """NTED's list: on each line the target, then one or more sources."""
    lines = list(_lines(path))
    sample = [line for _, line in lines[:_HEADER_LINES]]
    delimiter = max(
        ",;\t ", key=lambda d: sum(sum(map(is_image_name, _split(line, d))) for line in sample) - 0.5 * (d == " ")
    )
    rows = []
    for number, cells in _records(iter(lines), delimiter):
        names = [cell for cell in cells if is_image_name(cell) and not cells[0].startswith("#")]
        rows += [PairRow(number, source, names[0]) for source in names[1:]]
        if len(names) == 1:
            problems.append(Problem("error", "bad row", path, number, "it names a target but no source. Add one."))
        elif any(cells) and not names:
            problems.append(note_row(path, number))
    return rows


def read_annotation_table(path: Path, problems: list[Problem]) -> Annotations:
    """`name:keypoints_y:keypoints_x`. A spreadsheet splits the lists at their commas, so they are taken out first."""
    lines = _lines(path)
    header, delimiters = _annotation_header(path, lines)
    name_at, x_at, y_at = (header.index(column) for column in ("name", "keypointsx", "keypointsy"))
    numbers, names, points = [], [], []
    for number, line in lines:
        parts = _LIST.split(line)
        if len(parts) > 1 and parts[-1].startswith(","):  # columns that a spreadsheet added after the last list
            parts[-1] = parts[-1].replace(",", delimiters[:1])
        cells = _split_at_all(_MARK.join(parts[::2]), delimiters)
        marks = [place for place, cell in enumerate(cells) if cell == _MARK]
        if line.lstrip().startswith("#") or not (marks or "[" in line or any(map(is_image_name, cells))):
            if any(cells) and "keypointsx" not in map(_word, cells):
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


def note_row(path: Path, line: int) -> Problem:
    return Problem("warning", "row left out", path, line, "it names no image, so it is left out as a note.")


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if len(line) > MAX_LINE:
            raise UserError(f"{path}, line {number}: it has more than {MAX_LINE:,} characters. Give a table in rows.")
        yield number, line


def _records(lines: Iterator[tuple[int, str]], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each line on its own, so that a stray quote cannot swallow the rows after it."""
    return ((number, _split(line, delimiter)) for number, line in lines)


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        cells = line.split(delimiter)
    elif len(cells := next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))) == 1:
        cells = next(csv.reader(cells, delimiter=delimiter), [""])  # a whole row that was saved as one cell
    return [cell.strip(" \t\xa0\u200b\"'“”") for cell in cells]


def _split_at_all(line: str, delimiters: str) -> list[str]:
    cells = [line]
    for delimiter in delimiters:
        cells = [part for cell in cells for part in _split(cell, delimiter)]
    return cells


def _word(cell: str) -> str:
    return re.sub(r"[\W_]+", "", cell.casefold())


def _pair_header(path: Path, lines: Iterator[tuple[int, str]]) -> tuple[list[str], str, int, int]:
    for number, line in lines:
        for delimiter in f"{_DELIMITERS} ":
            words = [_word(cell) for cell in _split(line, delimiter)]
            for columns in _PAIR_COLUMNS:
                # A title such as "pairs from PATN to train on" is no header.
                if set(columns) <= set(words) and (delimiter != " " or len(words) == 2):
                    if any(words.count(column) > 1 for column in columns):
                        raise UserError(f"{path}, line {number}: {' or '.join(columns)} heads two columns. Keep one.")
                    return words, delimiter, words.index(columns[0]), words.index(columns[1])
        if number > _HEADER_LINES:
            break
    raise UserError(f"{path}: no header row has the columns from and to, so the pairs' direction is unknown. Add one.")


def _annotation_header(path: Path, lines: Iterator[tuple[int, str]]) -> tuple[list[str], str]:
    for number, line in lines:
        delimiters = "".join(delimiter for delimiter in _DELIMITERS if delimiter in line)
        words = [_word(cell) for cell in _split_at_all(line, delimiters)]
        if all(words.count(column) == 1 for column in ("name", "keypointsx", "keypointsy")):
            return words, delimiters
        if number > _HEADER_LINES:
            break
    raise UserError(
        f"{path}: no header row has the columns name, keypoints_y and keypoints_x once each, so y and x cannot be told "
        "apart. Add the line name:keypoints_y:keypoints_x if y comes first."
    )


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
