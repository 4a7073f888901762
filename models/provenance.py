"""The record of what made a model: the code, the command, the seed, the data and the weights that it began from."""

import base64
import re
import subprocess
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np

import gpa
from gpa.data.fingerprints import BYTES, Fingerprints

_PATH = re.compile(r"[/\\~]")


@dataclass(frozen=True)
class Origin:
    """The weights that `init_from` gave a run: their checksum, and their step in their own run."""

    weights: str
    step: int


@dataclass(frozen=True, kw_only=True)
class Start:
    """A start of training at `step`: gpa's release and commit, the command's options, and the data's digest."""

    step: int
    version: str
    commit: str | None
    command: tuple[str, ...]
    data: str


@dataclass(frozen=True, kw_only=True)
class Record(Start):
    """What made a model. Its own fields describe the run's first start."""

    seed: int
    choices: dict[str, str | None] | None  # of each config group; None if the run began without a record
    init_from: Origin | None
    resumed: tuple[Start, ...] = ()  # each later start that differed from the one before
    all_photos_known: bool = True  # false if some training went unrecorded
    photos: str = field(default="", repr=False)  # their fingerprints, in base64

    def __post_init__(self) -> None:
        self.fingerprints  # noqa: B018  # it raises for a damaged text

    @property
    def fingerprints(self) -> Fingerprints:
        """Those of the photos that the weights were trained on, in this run or in the one that it began from."""
        return np.frombuffer(base64.b64decode(self.photos), np.uint8).reshape(-1, BYTES)

    def with_photos(self, more: Fingerprints) -> "Record":
        """The record with these fingerprints added. They are sorted, which hides the dataset's order."""
        merged = sorted({row.tobytes() for part in (self.fingerprints, more) for row in part})
        return replace(self, photos=base64.b64encode(b"".join(merged)).decode())

    def without_paths(self) -> "Record":
        """The record for a file that may be shared."""
        resumed = tuple(replace(start, command=_without_paths(start.command)) for start in self.resumed)
        return replace(self, command=_without_paths(self.command), resumed=resumed)


@cache
def source_commit() -> str | None:
    """The commit of the checkout that gpa runs from, with -dirty if its files differ. None if it is no checkout."""
    if not (git := Path(gpa.__file__).parents[1] / ".git").exists():
        return None
    words = "git", "--no-optional-locks", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"
    try:
        return subprocess.run(words, cwd=git.parent, capture_output=True, text=True).stdout.strip() or None
    except FileNotFoundError:  # git is not installed
        return None


def _without_paths(command: tuple[str, ...]) -> tuple[str, ...]:
    """A command with `...` for each value that holds a path, or a logger's arguments, which may name an account."""
    words = (word.partition("=") for word in command)
    return tuple(f"{x}=..." if _PATH.search(value) or "loggers" in x else x + sign + value for x, sign, value in words)
