"""Matches the image names in a table with the files in a folder."""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from gpa.data.files import list_files
from gpa.data.images import is_image_name

_NESTED = re.compile(r"(?:^|/)((?:wo)?men)/([^/]+)/id_(\d+)/(\d+)_(\d+)_([^/]+)$", re.IGNORECASE)
_FLAT = re.compile(r"(?:^|/)fash?ion((?:wo)?men[^/]*id\d+_[^/]*)$", re.IGNORECASE)
_MARKET = re.compile(r"(-?\d+)_c\d")
_OUTSIDE = re.compile(r"^([/\\~]|[a-z]:)|(^|[/\\])\.\.([/\\]|$)", re.IGNORECASE)


def leaves_folder(name: str) -> bool:
    return bool(_OUTSIDE.search(name))


def plain_stem(name: str) -> str:
    """An image's name without its suffix, and with DeepFashion's nested name flattened as in the benchmark."""
    name = name.replace("\\", "/")
    if is_image_name(name) or name.lower().endswith(".txt"):
        name = name.rpartition(".")[0]
    if "/" not in name:
        return name
    if nested := _NESTED.search(name):
        return "fashion{}{}id{}{}_{}{}".format(*nested.groups())
    return "/".join(part for part in name.split("/") if part not in ("", "."))


def key_of(name: str, folder: str = "") -> str:
    """An image's key: the same for every spelling of its name. A leading `folder` does not count."""
    stem = plain_stem(name)
    stem = (stem if stem.isascii() else unicodedata.normalize("NFC", stem)).casefold()
    return f"fashion{flat[1]}" if (flat := _FLAT.search(stem)) else stem.removeprefix(f"{folder.casefold()}/")


def is_deepfashion(key: str) -> bool:
    return bool(_FLAT.search(key))


def named_outfit(key: str) -> str | None:
    """The outfit, if the key surely shows it: by DeepFashion's or Market-1501's naming, or by a subfolder."""
    return outfit_of(key) if is_deepfashion(key) or _MARKET.match(key) or "/" in key else None


def outfit_of(key: str) -> str:
    if market := _MARKET.match(key):
        return market[1]
    return key.rpartition("/")[0] or key.rpartition("_")[0] or key


class FileIndex:
    """The files below a folder, by key. Names are only ever looked up here, so none can reach outside it."""

    def __init__(self, folder: Path, suffix: str | None = None) -> None:
        """Index the files with that `suffix`, or without one the images."""
        self.folder = folder
        self._files: dict[str, tuple[str, ...]] = {}
        for name in list_files(folder) if folder.is_dir() else ():
            if name.lower().endswith(suffix) if suffix else is_image_name(name):
                key = key_of(name)
                self._files[key] = (*self._files.get(key, ()), name)

    def __contains__(self, key: str) -> bool:
        return key in self._files

    def __iter__(self) -> Iterator[tuple[str, str]]:
        """Each key, with its first file."""
        return ((key, names[0]) for key, names in self._files.items())

    def find(self, key: str, name: str = "") -> tuple[str, ...]:
        """The relative paths that match. Among several, one with exactly this file `name` wins."""
        found = self._files.get(key, ())
        if len(found) > 1:
            name = name.replace("\\", "/")
            return tuple(x for x in found if f"/{name}".endswith(f"/{x}") or x.endswith(f"/{name}")) or found
        return found
