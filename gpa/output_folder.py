"""The rule for writing: a command replaces only what it wrote itself, if that is unchanged and is no input."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpa.storage import CannotWrite, replacing, write_text, writing

MANIFEST_NAME = ".gpa-manifest"


class OutputFolder:
    """A folder into which a command writes one `kind` of result, such as "report", and never over its `inputs`.

    The folder's manifest has a line of JSON for each file written: its relative name, kind and SHA-256. Lines are
    appended, so several processes can write at once, and an interrupted command can be repeated.
    """

    def __init__(self, folder: Path, kind: str, inputs: Iterable[Path | None] = (), option: str = "-o") -> None:
        self.folder, self._kind, self._option = folder, kind, option
        self._inputs = {_identity(path): path for path in inputs if path and path.is_file()}
        self._manifest = _read_manifest(folder / MANIFEST_NAME)

    def earlier(self) -> list[Path]:
        """The files of this kind that were written here and are still there, changed or not."""
        paths = (self.folder / name for name, (kind, _) in self._manifest.items() if kind == self._kind)
        return [path for path in paths if os.path.lexists(path)]

    def check(self, *paths: Path) -> None:
        """Refuse unless all these files below the folder may be written. A command calls it before its work."""
        for parent in {path.parent for path in paths} | {self.folder}:
            existing = next(x for x in (parent, *parent.absolute().parents) if os.path.lexists(x))
            if not (existing.is_dir() and os.access(existing, os.W_OK)):
                raise CannotWrite(f"{existing} is no folder that you can write. Choose another {self._option}.")
        for path in paths:
            with writing(path):
                if objection := self.objection(path):
                    raise CannotWrite(f"{path} {objection}, so it is kept. Move it, or choose another {self._option}.")

    def objection(self, path: Path) -> str | None:
        """Why this file may not be replaced, if there is a reason."""
        if not os.path.lexists(path):
            return None
        if path.is_file() and (given := self._inputs.get(_identity(path))):
            return f"is the input {given}"
        kind, digest = self._manifest.get(self._name(path), (None, None))
        if kind is None or path.is_symlink() or not path.is_file():
            return "exists, and gpa has no record of writing it"
        if kind != self._kind:
            return f"belongs to another result ({kind})"
        return None if digest == sha256(path) else "was changed after gpa wrote it"

    @contextmanager
    def writing(self, path: Path) -> Iterator[None]:
        """Checks `path`, and records it once the block has written it."""
        self.check(path)
        yield
        self.record(path)

    def record(self, *paths: Path) -> None:
        """Enter these files, as they are now, into the manifest."""
        for path in paths:
            with writing(path), (self.folder / MANIFEST_NAME).open("a") as manifest:
                name, digest = self._name(path), sha256(path)
                manifest.write(_line(name, self._kind, digest))
            self._manifest[name] = self._kind, digest

    def write(self, path: Path, content: str | bytes) -> None:
        with self.writing(path), replacing(path) as scratch:
            scratch.write_bytes(content.encode(errors="backslashreplace") if isinstance(content, str) else content)

    def clear(self, keep: Iterable[Path] = ()) -> None:
        """Delete the earlier files of this kind, except `keep`, so that the folder does not mix two results."""
        stale = set(self.earlier()) - set(keep)
        self.check(*stale)
        for path in stale:
            with writing(path):
                path.unlink()
        if stale:
            left = (_line(name, *entry) for name, entry in self._manifest.items() if (self.folder / name).exists())
            write_text(self.folder / MANIFEST_NAME, "".join(left))

    def _name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()


def output_file(path: Path, kind: str, inputs: Iterable[Path | None] = ()) -> OutputFolder:
    """The folder of a command's only output, which has been checked."""
    folder = OutputFolder(path.parent, kind, inputs)
    folder.check(path)
    return folder


def refuse_card_folder(folder: Path, option: str = "-o") -> None:
    """Keep a result with a dataset's photos out of the folder of a model card, which is made to be uploaded."""
    if is_card(folder) or any(OutputFolder(parent, "card").earlier() for parent in folder.resolve().parents):
        raise CannotWrite(
            f"{folder} is in a model card's folder, which would share the photos. Choose another {option}."
        )


def is_card(folder: Path) -> bool:
    """Whether the folder is one for a hub: a model and its README, and no run."""
    has_card = (folder / "README.md").exists() and (folder / "model.safetensors").exists()
    return has_card and not (folder / "log.jsonl").exists()


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def short_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _identity(path: Path) -> tuple[int, int]:
    """What all links to a file, and all spellings of its path, have in common."""
    status = path.stat()
    return status.st_dev, status.st_ino


def _line(name: str, kind: str, digest: str) -> str:
    return f"{json.dumps([name, kind, digest])}\n"


def _read_manifest(path: Path) -> dict[str, tuple[str, str]]:
    """The kind and digest of each file by its name. A line that is cut off, or leads out of the folder, is ignored."""
    entries = {}
    with writing(path):
        lines = path.read_bytes().splitlines() if path.is_file() else []
    for line in lines:
        with suppress(ValueError, TypeError):
            name, kind, digest = json.loads(line)
            if not Path(name).is_absolute() and ".." not in Path(name).parts:
                entries[name] = kind, digest
    return entries
