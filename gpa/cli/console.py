"""What every command shows: progress notes, and a user's mistake without a traceback."""

import logging
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from gpa.errors import UserError, is_debugging


@contextmanager
def logging_to_console() -> Iterator[None]:
    logger, handler = logging.getLogger("gpa"), logging.StreamHandler()
    if logger.handlers:
        yield
        return
    level, propagate = logger.level, logger.propagate
    logger.setLevel(level or logging.INFO)
    logger.addHandler(handler)
    logger.propagate = False  # Hydra gives the root logger a handler of its own
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


def report(error: BaseException) -> str:
    """An error as it is shown: a user's mistake as its message, and anything else with its traceback."""
    if isinstance(error, UserError) and not is_debugging():
        return f"error: {error}"
    return "".join(traceback.format_exception(error))


@contextmanager
def console() -> Iterator[None]:
    try:
        with logging_to_console():
            yield
    except UserError as error:
        sys.exit(report(error))
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
