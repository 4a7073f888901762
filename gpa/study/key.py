"""A study's key: what each blinded image really is. It never goes into the participants' folder."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

from gpa.data.files import read_versioned
from gpa.errors import UserError, first_line
from gpa.options import validate

KEY_VERSION = 1
Answer = Literal["real", "generated"]


@dataclass(frozen=True)
class Task:
    set: int  # from 1; each method has its own
    truth: Answer
    golden: bool
    file: str


@dataclass(frozen=True)
class Key:
    study: str
    methods: list[str]
    tasks: dict[str, Task]

    def as_json(self) -> str:
        return json.dumps({"format_version": KEY_VERSION, **asdict(self)}, indent=1)


def read_key(path: Path) -> Key:
    stored = read_versioned(path, KEY_VERSION, "a study's key")
    try:
        return validate(Key, stored)
    except UserError as error:
        raise UserError(f"{path}: this is no study's key ({first_line(error)}). Give the STUDY.key.json.") from error
