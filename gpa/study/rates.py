"""Reads participants' answers, and gives R2G and G2R for each method from those who pass the golden questions."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

from scipy.stats import binomtest

from gpa.data.files import list_files, read_versioned
from gpa.data.tables import column_name, find_header, read_lines, split_cells
from gpa.errors import UserError, first_line
from gpa.options import validate
from gpa.plain_text import from_csv
from gpa.study.making import KEY_VERSION, Answer, Key

PASS_MARK = 0.6  # the paper's
RATES_HEADER = ("method", *(rate + part for rate in ("r2g", "g2r") for part in ("", "_low", "_high", "_answers")))
"""The columns of the file that `gpa study score -o` writes."""
_COLUMNS = ("participant", "task", "answer")
_ANSWERS: dict[str, Answer] = {"real": "real", "generated": "generated", "fake": "generated"}
_RATES = [column_name(name) for name in RATES_HEADER]


@dataclass(frozen=True)
class Rate:
    """A share of some answers: `count` out of `of` in all."""

    count: int
    of: int

    @property
    def value(self) -> float | None:
        return self.count / self.of if self.of else None

    @property
    def interval(self) -> tuple[float, float] | None:
        """Wilson's 95 % interval of the share."""
        if not self.of:
            return None
        low, high = binomtest(self.count, self.of).proportion_ci(method="wilson")
        return float(low), float(high)

    def __str__(self) -> str:
        if not (interval := self.interval):
            return "no answers"
        return f"{self.value:.3f} [{interval[0]:.3f}, {interval[1]:.3f}] of {self.of}"


@dataclass(frozen=True)
class Outcome:
    rates: dict[str, tuple[Rate, Rate]]  # R2G and G2R, by method
    golden: dict[str, Rate]  # right answers, by participant
    left_out: list[str]


def _apart_by_set(key: Key, answers: Mapping[str, Mapping[str, Answer]]) -> dict[str, dict[str, Answer]]:
    """Each participant gets one set, so a name that appears in several stands for several people."""
    people: dict[str, dict[str, Answer]] = {}
    for name, theirs in answers.items():
        sets = sorted({key.tasks[task].set for task in theirs})
        for number in sets:
            label = f"{name} (set {number})" if len(sets) > 1 else name
            while label in people or (label != name and label in answers):  # someone typed just that
                label += "'"
            people[label] = {task: answer for task, answer in theirs.items() if key.tasks[task].set == number}
    return people


def score_study(key: Key, answers: Mapping[str, Mapping[str, Answer]], pass_mark: float = PASS_MARK) -> Outcome:
    """Each method's rates. Someone who has answered no golden question has not passed, unless the study has none."""
    answers, golden = _apart_by_set(key, answers), {}
    for participant, theirs in answers.items():
        right = [answer == key.tasks[task].truth for task, answer in theirs.items() if key.tasks[task].golden]
        golden[participant] = Rate(sum(right), len(right))
    tested = any(task.golden for task in key.tasks.values())
    left_out = [name for name, rate in golden.items() if tested and (rate.value or 0) < pass_mark]
    counted = [item for name, theirs in answers.items() if name not in left_out for item in theirs.items()]
    ordinary = [(key.tasks[task], answer) for task, answer in counted if not key.tasks[task].golden]

    def mistaken(number: int, truth: Answer) -> Rate:
        wrong = [answer != truth for task, answer in ordinary if (task.set, task.truth) == (number, truth)]
        return Rate(sum(wrong), len(wrong))

    rates = {name: (mistaken(n, "real"), mistaken(n, "generated")) for n, name in enumerate(key.methods, 1)}
    return Outcome(dict(sorted(rates.items())), golden, left_out)


def read_key(path: Path) -> Key:
    stored = read_versioned(path, KEY_VERSION, "a study's key")
    try:
        return validate(Key, stored)
    except UserError as error:
        raise UserError(f"{path}: this is no study's key ({first_line(error)}). Give the STUDY.key.json.") from error


def read_answers(paths: Sequence[Path], key: Key) -> dict[str, dict[str, Answer]]:
    """The answers in these files and folders, by participant and task. One that is in several files counts once."""
    answers: dict[str, dict[str, Answer]] = {}
    spellings: dict[str, str] = {}
    for path in _files(paths):
        for line, (name, image, word) in _rows(path):
            where, task = f"{path}, line {line}", image.lower().rpartition("/")[2].removesuffix(".jpg")
            typed, answer = normalize("NFC", from_csv(name)), _ANSWERS.get(word.lower())
            participant = spellings.setdefault(normalize("NFKC", typed).casefold(), typed)  # as on the page
            if task not in key.tasks:
                raise UserError(f"{where}: the task {task!r} is not in this study. Give its key, or remove the row.")
            if not (participant and answer):
                raise UserError(f"{where}: it needs a participant, and the answer real or generated. Repair it.")
            if answers.setdefault(participant, {}).setdefault(task, answer) != answer:
                raise UserError(
                    f"{where}: {participant!r} has answered {task} in both ways. If two people share that name, rename "
                    "one; otherwise keep the first attempt."
                )
    if not answers:
        raise UserError(f"{paths[0]}: it holds no answers. Give the participants' CSV files, or their folder.")
    return answers


def _files(paths: Sequence[Path]) -> Iterator[Path]:
    """The files among and below the paths, without any rates that an earlier scoring wrote there."""
    for path in paths:
        names = [x for x in list_files(path) if x.lower().endswith((".csv", ".tsv"))] if path.is_dir() else [""]
        inside = (path / name for name in names)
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
