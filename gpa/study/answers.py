"""Reads participants' answer files, as the page or a spreadsheet saved them."""

import csv
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from unicodedata import normalize

from gpa.data.files import list_files
from gpa.data.tables.cells import column_name, find_header, read_lines, split_cells
from gpa.errors import UserError, first_line
from gpa.plain_text import from_csv
from gpa.study.key import Answer, Key
from gpa.study.rates import RATES_HEADER

_COLUMNS = ("participant", "task", "answer")
_ANSWERS: dict[str, Answer] = {"real": "real", "generated": "generated", "fake": "generated"}
_RATES = [column_name(name) for name in RATES_HEADER]
_log = logging.getLogger(__name__)


def read_answers(paths: Sequence[Path], key: Key) -> dict[str, dict[str, Answer]]:
    """The answers in these files and folders, by participant and task. One that is in several files counts once."""
    answers: dict[str, dict[str, Answer]] = {}
    for path in _files(paths):
        for line, (participant, task, word) in _rows(path):
            where, task = f"{path}, line {line}", task.lower().rpartition("/")[2].removesuffix(".jpg")
            if task not in key.tasks:
                raise UserError(
                    f"{where}: the task {task!r} is not in this study. Give its own key, or remove the row."
                )
            if not participant or (answer := _ANSWERS.get(word.lower())) is None:
                raise UserError(
                    f"{where}: it needs a participant, and the answer real or generated. Repair or remove it."
                )
            if (
                answers.setdefault(participant := normalize("NFC", from_csv(participant)), {}).setdefault(task, answer)
                != answer
            ):
                raise UserError(
                    f"{where}: {participant!r} has answered {task} in both ways. If two people share that name, rename "
                    "one; otherwise keep the first attempt."
                )
    if not answers:
        raise UserError(
            f"{paths[0]}: it holds no answers. Give the CSV files that participants saved, or their folder."
        )
    firsts: dict[str, str] = {}
    for name in answers:
        if (first := firsts.setdefault(normalize("NFKC", name).casefold(), name)) != name:
            _log.warning("warning: %r and %r count as two people. If they are one, spell the name alike.", first, name)
    return answers


def _files(paths: Sequence[Path]) -> Iterator[Path]:
    """The files among and below the paths, without any rates that an earlier scoring wrote there."""
    for path in paths:
        inside = (
            [path / x for x in list_files(path) if x.lower().endswith((".csv", ".tsv"))] if path.is_dir() else [path]
        )
        yield from (file for file in inside if not find_header(read_lines(file), _RATES))


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row's line, with its participant, task and answer."""
    header = find_header(lines := read_lines(path), _COLUMNS)
    if not header or any(header.columns.count(name) > 1 for name in _COLUMNS):
        raise UserError(f"{path}: no header row has the columns {', '.join(_COLUMNS)} once each. Add one.")
    # One reader for all the rows: a crowd platform's comments may hold line breaks, and a name may end in a quote.
    reader = csv.reader((f"{line}\n" for _, line in lines), delimiter=header.delimiters, skipinitialspace=True)
    try:
        for row in reader:
            row = split_cells(row[0], header.delimiters) if len(row) == 1 else row  # a row that was saved as one cell
            padded = [cell.strip() for cell in row] + [""] * len(header.columns)
            cells = [padded[header.columns.index(name)] for name in _COLUMNS]
            comment = padded[0].startswith("#") and cells[2].lower() not in _ANSWERS  # "# 7" may be a name
            if any(padded) and not comment and tuple(map(column_name, cells)) != _COLUMNS:
                yield header.line + reader.line_num, cells
    except csv.Error as error:
        raise UserError(f"{path}: this is not a CSV file ({first_line(error)}). Save it again.") from error
