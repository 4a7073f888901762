"""Runs a command's work on many files. One bad file does not stop the rest."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path

from tqdm import tqdm

from gpa.downloads import MissingWeights
from gpa.errors import UserError
from gpa.storage import CannotWrite

_log = logging.getLogger(__name__)


def for_each(outputs: Mapping[Path, Path], work: Callable[[Path, Path], None]) -> None:
    """Do the work for each input. `outputs` maps each to the file to write for it."""
    if shared := [path for path, count in Counter(outputs.values()).items() if count > 1]:
        first, second, *_ = (given for given, out in outputs.items() if out == shared[0])
        raise UserError(f"{first} and {second} would both be written to {shared[0]}. Rename one.")
    failed = 0
    for given, out in tqdm(outputs.items(), leave=False, disable=len(outputs) == 1 or None):
        try:
            work(given, out)
        except (CannotWrite, MissingWeights):
            raise
        except UserError as error:
            if len(outputs) == 1:
                raise
            failed += 1
            with tqdm.external_write_mode():
                _log.warning("warning: %s", error)
    if failed:
        raise UserError(f"{failed} of {len(outputs)} files failed, as listed above. The others were written.")
