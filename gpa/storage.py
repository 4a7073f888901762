"""Files that are written whole or not at all."""

import errno
import itertools
import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from filelock import FileLock, Timeout
from PIL import Image
from safetensors import SafetensorError

from gpa.errors import UserError, first_line

_log = logging.getLogger(__name__)


class CannotWrite(UserError):
    pass


@contextmanager
def locked(folder: Path, option: str) -> Iterator[None]:
    """Make `folder`, keep other gpa processes out of it, and clear away the scratch files that a crash left."""
    # A marker file in flock's place would outlive a killed job, and keep the requeued one out.
    lock = FileLock(folder / ".lock", fallback_to_soft=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout as error:
        raise UserError(f"{option} is in use by another process. Stop it, or choose another folder.") from error
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise CannotWrite(f"{option} cannot be written ({first_line(error)}). Choose another folder.") from error
        _log.warning("warning: %s is on a disk without locks. Make sure that no other process writes there.", option)
    try:
        for scratch in [*folder.glob(".gpa-*.partial"), *folder.glob("*/.gpa-*.partial")]:
            shutil.rmtree(scratch, ignore_errors=True)
        yield
    finally:
        lock.release()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Words a failure to write `path`."""
    try:
        yield
    except (OSError, SafetensorError) as error:
        if isinstance(error, FileNotFoundError):
            raise CannotWrite(
                f"{path}: cannot be written, since its folder is gone. It was deleted or moved, or its disk is not "
                "mounted. Restore it, or choose another folder."
            ) from error
        raise CannotWrite(
            f"{path}: cannot be written ({first_line(error)}). What was saved before is intact. Free some space on "
            "the disk, or choose a folder that you can write."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path, which takes the place of `path` only once it is complete and on the disk."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        # A folder, so that two writers do not collide, and a library's own scratch files are cleared away too.
        with TemporaryDirectory(".partial", ".gpa-", path.parent) as folder:
            (scratch := Path(folder, path.name)).touch()
            mode = scratch.stat().st_mode
            yield scratch
            with suppress(OSError):
                scratch.chmod(mode)  # safetensors makes files that only their owner can read
            _flush(scratch)
            scratch.replace(path)
        with suppress(OSError):  # not every system can flush a folder
            _flush(path.parent)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def set_aside(*paths: Path) -> Path:
    """Rename the files that exist to NAME-N.SUFFIX, with the first N that is free for all. Returns the first's name."""
    numbered = ([path.with_stem(f"{path.stem}-{number}") for path in paths] for number in itertools.count(1))
    free = next(names for names in numbered if not any(map(os.path.lexists, names)))
    for path, name in zip(paths, free, strict=True):
        with writing(path), suppress(FileNotFoundError):
            path.rename(name)
    return free[0]


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def save_image(path: Path, image: Image.Image) -> None:
    with replacing(path) as scratch:
        image.save(scratch, "PNG")
