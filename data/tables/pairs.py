"""Tables of source and target names: PATN's with a header, and NTED's with the target first."""

from dataclasses import dataclass
from pathlib import Path

from gpa.data.images import is_image_name
from gpa.data.problems import Problem
from gpa.data.tables.cells import HEADER_LINES, column_name, find_header, note_row, read_lines, split_cells
from gpa.errors import UserError

_LAYOUTS = (("from", "to"), ("source", "target"))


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
            problems.append(
                Problem("error", "bad row", path, number, "it does not name two images. Complete or remove it.")
            )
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
