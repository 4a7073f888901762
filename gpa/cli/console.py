"""What every command shows: progress notes, and a user's mistake without a traceback."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from gpa.errors import UserError


@contextmanager
def logging_to_console() -> Iterator[None]:
    logger, handler = logging.getLogger("gpa"), logging.StreamHandler()
    if logger.handlers:
        yield
        return
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    logger.propagate = False  # Hydra gives the root logger a handler of its own
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = True


@contextmanager
def console() -> Iterator[None]:
    try:
        with logging_to_console():
            yield
    except UserError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
