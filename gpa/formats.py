"""Versioned tensor files: models, checkpoints, imported clips and cached features."""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from gpa.errors import UserError, first_line
from gpa.migrations import upgrade
from gpa.storage import replacing


class Damaged(UserError):
    """A stored file is cut off, altered or foreign. One of a newer version is not damaged."""


def check_version(path: Path, version: int, newest: int) -> None:
    if version > newest:
        raise UserError(f"{path}: its format version is {version}, and this gpa reads up to {newest}. Upgrade gpa.")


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
        """The tensors and the description, in today's format."""
        with self.opened(path) as (file, description):
            tensors, metadata = {name: file.get_tensor(name) for name in file.keys()}, file.metadata()  # noqa: SIM118
            if "crc32" in metadata and metadata["crc32"] != _checksum(tensors, metadata["config"]):
                raise ValueError("its crc32 does not match")
            description, tensors = upgrade(self.kind, int(metadata["format_version"]), description, tensors)
            return tensors, description

    def describe(self, path: Path) -> dict[str, Any]:
        """The description alone, without reading the tensors."""
        with self.opened(path) as (file, description):
            version, names = int(file.metadata()["format_version"]), dict.fromkeys(file.keys())
            return upgrade(self.kind, version, description, names)[0]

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
