"""Reads participants' answer files, as the page or a spreadsheet saved them."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from gpa.data.files import list_files, read_text
from gpa.errors import UserError, first_line
from gpa.study.key import Answer, Key

_COLUMNS = ("participant", "task", "answer")
_ANSWERS: dict[str, Answer] = {"real": "real", "generated": "generated", "fake": "generated"}
_GUARD = re.compile(r"^'(?=\s*[-=+@])")  # the apostrophe that keeps a name from being a formula


def read_answers(paths: Sequence[Path], key: Key) -> dict[str, dict[str, Answer]]:
    """By participant, then by task. An answer that is in several files counts once."""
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
            if answers.setdefault(participant := _GUARD.sub("", participant), {}).setdefault(task, answer) != answer:
                raise UserError(
                    f"{where}: {participant!r} has answered {task} in both ways. If two people share that name, rename "
                    "one; otherwise keep the first attempt."
                )
    if not answers:
        raise UserError(
            f"{paths[0]}: it holds no answers. Give the CSV files that participants saved, or their folder."
        )
    return answers


def _files(paths: Sequence[Path]) -> Iterator[Path]:
    for path in paths:
        if path.is_dir():
            yield from (path / name for name in list_files(path) if name.lower().endswith((".csv", ".tsv")))
        else:
            yield path


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    text = read_text(path)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise UserError(f"{path}: this is not a CSV file ({first_line(error)}). Save it again.") from error
        words = [[cell.lower() for cell in row] for _, row in rows]
        if header := next((row for row in words if all(row.count(name) == 1 for name in _COLUMNS)), None):
            start = words.index(header)
            for (line, row), lowered in zip(rows[start:], words[start:], strict=True):
                if any(row) and lowered != header and not row[0].startswith("# "):
                    yield line, [(row + [""] * len(header))[header.index(name)] for name in _COLUMNS]
            return
    raise UserError(f"{path}: no header row has the columns {', '.join(_COLUMNS)} once each. Add one.")
