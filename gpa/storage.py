"""Files that are written whole or not at all, and the versioned tensor files built on them."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from PIL import Image
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from gpa.errors import UserError, first_line


class CannotWrite(UserError):
    pass


@contextmanager
def locked(folder: Path, option: str) -> Iterator[None]:
    """Make `folder`, and keep other gpa processes out of it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout as error:
        raise UserError(f"{option} is in use by another process. Stop it, or choose another folder.") from error
    except OSError as error:
        raise CannotWrite(f"{option} cannot be written ({first_line(error)}). Choose another folder.") from error
    with lock:
        yield


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path, which takes the place of `path` only once it is complete and on the disk."""
    scratch = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("r+b") as written:
                os.fsync(written.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except (OSError, SafetensorError) as error:
        raise CannotWrite(
            f"{path}: cannot be written ({first_line(error)}). Free some space, or choose a folder that you can write."
        ) from error


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def save_image(path: Path, image: Image.Image) -> None:
    with replacing(path) as scratch:
        image.save(scratch, "PNG")


@dataclass(frozen=True)
class Format:
    """A safetensors file whose metadata has its kind, its version and a JSON description. Loading runs no code."""

    kind: str
    version: int

    def save(self, path: Path, tensors: Mapping[str, Tensor], description: Mapping[str, Any]) -> None:
        metadata = {
            "format": f"gpa-{self.kind}",
            "format_version": str(self.version),
            "config": json.dumps(description),
        }
        with replacing(path) as scratch:
            save_file({name: x.detach().cpu().contiguous() for name, x in tensors.items()}, scratch, metadata)

    def load(self, path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
        with self.opened(path) as (file, description):
            return {name: file.get_tensor(name) for name in file.keys()}, description  # noqa: SIM118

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
                    raise UserError(f"{path}: this is not a gpa {self.kind} file. Give one that gpa wrote.")
                if (version := int(metadata["format_version"])) > self.version:
                    raise UserError(
                        f"{path}: its format version is {version}, and this gpa reads up to {self.version}. "
                        "Upgrade gpa."
                    )
                yield file, dict(json.loads(metadata["config"]))
        except UserError:
            raise
        except (OSError, SafetensorError, LookupError, TypeError, ValueError) as error:
            raise UserError(
                f"{path}: cannot be read as a gpa {self.kind} file ({first_line(error)}). It is cut off, damaged or "
                "of another kind; copy it again from where it was made."
            ) from error
