"""Files that are written whole or not at all, and the versioned tensor files built on them."""

import json
import logging
import os
import shutil
import zlib
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from filelock import FileLock, Timeout
from PIL import Image
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from gpa.errors import UserError, first_line

_log = logging.getLogger(__name__)


class CannotWrite(UserError):
    pass


class Damaged(UserError):
    """A stored file is cut off, altered or foreign. One of a newer version is not damaged."""


@contextmanager
def locked(folder: Path, option: str) -> Iterator[None]:
    """Make `folder`, keep other gpa processes out of it, and clear away the scratch files that a crash left."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock: AbstractContextManager = FileLock(folder / ".lock").acquire(timeout=0)
    except NotImplementedError:  # a file system without flock, as Lustre can be
        _log.warning("warning: %s is on a disk without locks. Make sure that no other process writes there.", option)
        lock = nullcontext()
    except Timeout as error:
        raise UserError(f"{option} is in use by another process. Stop it, or choose another folder.") from error
    except OSError as error:
        raise CannotWrite(f"{option} cannot be written ({first_line(error)}). Choose another folder.") from error
    with lock:
        for scratch in [*folder.glob(".*.partial"), *folder.glob("*/.*.partial")]:
            shutil.rmtree(scratch, ignore_errors=True)
        yield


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
        with TemporaryDirectory(".partial", ".", path.parent) as folder:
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


def check_version(path: Path, version: int, newest: int) -> None:
    if version > newest:
        raise UserError(f"{path}: its format version is {version}, and this gpa reads up to {newest}. Upgrade gpa.")


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def save_image(path: Path, image: Image.Image) -> None:
    with replacing(path) as scratch:
        image.save(scratch, "PNG")


@dataclass(frozen=True)
class Format:
    """A safetensors file whose metadata has its kind, version, JSON description and checksum. Loading runs no code."""

    kind: str
    version: int

    def save(self, path: Path, tensors: Mapping[str, Tensor], description: Mapping[str, Any]) -> None:
        tensors, config = {name: x.detach().cpu().contiguous() for name, x in tensors.items()}, json.dumps(description)
        metadata = {"format": f"gpa-{self.kind}", "format_version": str(self.version), "config": config}
        with replacing(path) as scratch:
            save_file(tensors, scratch, metadata | {"crc32": _checksum(tensors, config)})

    def load(self, path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
        with self.opened(path) as (file, description):
            tensors, metadata = {name: file.get_tensor(name) for name in file.keys()}, file.metadata()  # noqa: SIM118
            if "crc32" in metadata and metadata["crc32"] != _checksum(tensors, metadata["config"]):
                raise ValueError("its crc32 does not match")
            return tensors, description

    def describe(self, path: Path) -> dict[str, Any]:
        """The description alone, without reading the tensors."""
        with self.opened(path) as (_, description):
            return description

    @contextmanager
    def opened(self, path: Path) -> Iterator[tuple[Any, dict[str, Any]]]:
        try:
            with safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
                if metadata.get("format") != f"gpa-{self.kind}":
                    raise Damaged(f"{path}: this is not a gpa {self.kind} file. Give one that gpa wrote.")
                check_version(path, int(metadata["format_version"]), self.version)
                yield file, dict(json.loads(metadata["config"]))
        except UserError:
            raise
        except (OSError, SafetensorError, LookupError, TypeError, ValueError, RecursionError) as error:
            raise Damaged(
                f"{path}: cannot be read as a gpa {self.kind} file ({first_line(error)}). It is cut off, damaged or "
                "of another kind; copy it again from where it was made."
            ) from error


def _checksum(tensors: Mapping[str, Tensor], config: str) -> str:
    value = zlib.crc32(config.encode())
    for name in sorted(tensors):
        value = zlib.crc32(f"{name}{tuple(tensors[name].shape)}".encode(), value)
        if tensors[name].numel():
            value = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, value)
    return f"{value:08x}"
