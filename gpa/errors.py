"""The one exception that stands for a user's mistake, and the wording of common ones."""

import os
import re
from importlib.util import find_spec

_NO_MEMORY = re.compile(r"out of memory|allocate memory|not enough memory|bad_alloc|ALLOC_FAILED|create a primitive$")


class UserError(ValueError):
    """A user's mistake, with the file or option, the cause and the remedy. Commands print it without a traceback."""


def is_debugging() -> bool:
    """Whether GPA_DEBUG asks for the traceback of every error, also of a user's mistake."""
    return os.environ.get("GPA_DEBUG", "") not in ("", "0")


def first_line(error: BaseException) -> str:
    """A library's exception, short enough to quote as the cause."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__


def require(extra: str, purpose: str, *modules: str) -> None:
    """Raise UserError, naming the extra to install, unless these optional modules are there."""
    if absent := [name for name in modules if find_spec(name) is None]:
        raise UserError(f"{purpose} needs {' and '.join(absent)}. In gpa's folder, run: pip install '.[{extra}]'")


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an exception is one of the many ways in which torch and its libraries run out of memory."""
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error))))
