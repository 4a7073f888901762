"""What the doctor's checks find, on its way to the process that reports it."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any, Literal

from gpa.errors import UserError, first_line, is_debugging
from gpa.training.faults import explained

Status = Literal["started", "ok", "warning", "failed"]


@dataclass
class Finding:
    """One check's result: in words, and the `figures` that go into the JSON."""

    name: str
    status: Status = "ok"
    detail: str = ""
    figures: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.status:<9}{self.name:<13}{self.detail}".replace("\n", "\n" + " " * 22)


class CheckFailed(UserError):
    """A check has failed, and has been reported."""


@contextmanager
def checking(pipe: Connection, name: str, quiet: bool = False) -> Iterator[Finding]:
    """Yields the finding to fill in, and sends it down the pipe. Any exception fails it, and ends the examination.

    All but one process of a machine are `quiet`, and send only their failures.
    """
    if not quiet:
        pipe.send(Finding(name, "started"))
    try:
        with explained():
            yield (finding := Finding(name))
    except CheckFailed:
        raise
    except Exception as error:
        pipe.send(Finding(name, "failed", _describe(error)))
        raise CheckFailed(name) from error
    if not quiet:
        pipe.send(finding)


def _describe(error: Exception) -> str:
    if is_debugging():
        return "".join(traceback.format_exception(error))
    if isinstance(error, UserError):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"{type(error).__name__}: {first_line(error)}, in {frame.name} ({frame.filename}:{frame.lineno}). Try "
        "trainer.backend=torch trainer.precision=fp32 trainer.compile=false, and send this report to gpa's authors."
    )
