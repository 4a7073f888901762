"""What is wrong with a dataset, collected so that all of it can be shown at once."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from gpa.errors import UserError

Severity = Literal["error", "warning"]
Kind = Literal[
    "bad name", "bad row", "corrupt image", "doubtful pose", "empty pose", "images left out", "keypoints do not fit",
    "missing image", "missing pose", "no contact sheet", "outfit in both splits", "pairs left out", "row left out",
    "bad map", "no poses", "unreadable dataset", "unreadable pose", "wrong frame",
]  # fmt: skip
_SHOWN = 3  # of each kind
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Problem:
    """An error makes its split unusable, unless `data.skip_bad` leaves out what it concerns. A warning does not."""

    severity: Severity
    kind: Kind
    file: Path
    line: int | None
    message: str

    @staticmethod
    def of(error: UserError, kind: Kind, file: Path, severity: Severity = "error") -> "Problem":
        return Problem(severity, kind, file, None, str(error).removeprefix(f"{file}: "))

    def __str__(self) -> str:
        return f"{self.file}{f', line {self.line}' if self.line else ''}: {self.message}"


def summarise(problems: Iterable[Problem]) -> str:
    """The first few of each kind, and a count of the rest."""
    counts: Counter[str] = Counter()
    lines = []
    for problem in problems:
        counts[problem.kind] += 1
        if counts[problem.kind] <= _SHOWN:
            lines.append(str(problem))
    return "\n".join(lines + [f"... and {n - _SHOWN:,} more: {kind}." for kind, n in counts.items() if n > _SHOWN])


def warn_or_refuse(problems: Sequence[Problem], skip_bad: bool) -> None:
    if not skip_bad and (errors := [problem for problem in problems if problem.severity == "error"]):
        raise UserError(f"{summarise(errors)}\n`gpa data check` lists every problem.")
    for line in summarise(problems).splitlines():
        _log.warning("warning: %s", line)
