"""Annotation tables: for each image's name, a list of its joints' y and a list of their x."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpa.data.images import is_image_name
from gpa.data.poses.pose import JOINTS, MAX_COORDINATE
from gpa.data.problems import Problem
from gpa.data.tables.cells import column_name, find_header, note_row, read_lines, split_cells
from gpa.errors import UserError

_COLUMNS = ("name", "keypointsx", "keypointsy")
_LIST = re.compile(r"\[([^][]{34,}+)\]")  # 18 numbers need 35 characters; a name's "[1]" is left alone
_MARK = "\ue000"  # stands for a list while its line is split
_UNUSUAL = re.compile("[\"';(N]")
_NUMPY_SCALAR = re.compile(r"np\.\w+\(|\)")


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
