"""Matches the image names in a table with the files in a folder."""

import re
import unicodedata
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from gpa.data.files import list_files
from gpa.data.images import is_image_name

_NESTED = re.compile(r"(?:^|/)((?:wo)?men)/([^/]+)/id_(\d+)/(\d+)_(\d+)_([^/]+)$", re.IGNORECASE)
_FLAT = re.compile(r"(?:^|/)fash?ion((?:wo)?men[^/]*id\d+_[^/]*)$", re.IGNORECASE)
_MARKET = re.compile(r"(-?\d+)_c\d")
_JUNK = re.compile(r"(?:^|[/\\])(?:-0*1|0000)_c\d", re.IGNORECASE)
# A renamed copy may end in its size or its number, but not in a word such as "mask".
_ENDING = r"(?:[\W_]+(?:[\dx]+|copy|resized)\)?+)*(?:\.\w+)?$"
# Item, outfit and view; and person, camera, sequence, frame and box.
_DEEPFASHION_NUMBERS = re.compile(
    rf"id[\W_]*(\d{{8}})[\W_]*(\d\d)[\W_]*(\d)[\W_]*(?:front|side|back|full|flat|additional){_ENDING}", re.IGNORECASE
)
_MARKET_NUMBERS = re.compile(rf"(?:^|/)(-?\d+)[\W_]c(\d)[\W_]?s(\d)[\W_](\d+)[\W_](\d+){_ENDING}")
_OUTSIDE = re.compile(r"^([/\\~]|[a-z]:)|(^|[/\\])\.\.([/\\]|$)", re.IGNORECASE)


def leaves_folder(name: str) -> bool:
    return bool(_OUTSIDE.search(name))


def plain_stem(name: str) -> str:
    """An image's name without its suffix, and for a DeepFashion photo the benchmark's flat one."""
    name = name.replace("\\", "/")
    if is_image_name(name) or name.lower().endswith(".txt"):
        name = name.rpartition(".")[0]
    if "/" not in name or _FLAT.search(name):
        return name.rpartition("/")[2]
    if nested := _NESTED.search(name):
        return "fashion{}{}id{}{}_{}{}".format(*nested.groups())
    return "/".join(part for part in name.split("/") if part not in ("", "."))


def key_of(name: str, folder: str = "") -> str:
    """An image's key: the same for every spelling of its name. A leading `folder` does not count."""
    stem = plain_stem(name)
    stem = (stem if stem.isascii() else unicodedata.normalize("NFC", stem)).casefold()
    return f"fashion{flat[1]}" if (flat := _FLAT.search(stem)) else stem.removeprefix(f"{folder.casefold()}/")


def is_deepfashion(key: str, renamed: bool = True) -> bool:
    """Whether this is a DeepFashion photo, by the benchmark's own name or, with `renamed`, by any with its numbers."""
    return bool(_FLAT.search(key) or (renamed and _DEEPFASHION_NUMBERS.search(key)))


def named_outfit(key: str) -> str | None:
    """The outfit, if the key surely shows it: by DeepFashion's or Market-1501's naming, or by a subfolder."""
    return outfit_of(key) if _FLAT.search(key) or _MARKET.match(key) or "/" in key else None


def outfit_of(key: str) -> str:
    if market := _MARKET.match(key):
        return market[1]
    return key.rpartition("/")[0] or key.rpartition("_")[0] or key


def is_junk(name: str) -> bool:
    """Whether this is one of Market-1501's false detections, which have the ids −1 and 0000 and show no one person."""
    return bool(_JUNK.search(name))


def identity(name: str) -> str:
    """What a name keeps when its file is renamed or moved: a benchmark's numbers, or else the words of its path."""
    name = key_of(name)
    if found := _DEEPFASHION_NUMBERS.search(name) or _MARKET_NUMBERS.search(name):
        return " ".join(str(int(number)) for number in found.groups())
    return " ".join(re.findall(r"\d+|[^\W\d_]+", plain_stem(name)))


class FileIndex:
    """The files below a folder, by name. Names are only ever looked up here, so none can reach outside it."""

    def __init__(self, folder: Path, suffix: str | None = None, is_root: bool = False) -> None:
        """Index the files with that `suffix`, or without one the images. `is_root`: it holds a whole dataset."""
        self.folder, self._is_root = folder, is_root
        self._files: dict[str, list[str]] = {}
        for name in list_files(folder) if folder.is_dir() else ():
            if name.lower().endswith(suffix) if suffix else is_image_name(name):
                self._files.setdefault(key_of(name), []).append(name)

    def __contains__(self, key: str) -> bool:
        return key in self._files

    def __iter__(self) -> Iterator[str]:
        """The files' relative paths, one for each key."""
        return (names[0] for names in self._files.values())

    def find(self, name: str) -> list[str]:
        """The relative paths of the files of this name, or else of those that it was renamed to."""
        key = key_of(name, self.folder.name)
        found = self._files.get(key) or self._renamed.get(identity(key), [])
        if len(found) > 1:  # one with exactly this name wins
            name = name.replace("\\", "/")
            return [x for x in found if f"/{name}".endswith(f"/{x}") or x.endswith(f"/{name}")] or found
        return found

    @cached_property
    def _renamed(self) -> dict[str, list[str]]:
        files: dict[str, list[str]] = {}
        for key, names in self._files.items():
            # Below the root, a namesake in some folder may be the other split's photo.
            for each in {identity(key), identity(key if self._is_root else key.rpartition("/")[2])}:
                files.setdefault(each, []).extend(names)
        return files
