"""Reads users' text and JSON files, and lists their folders, within stated limits."""

import json
import math
import os
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from gpa.errors import UserError, first_line
from gpa.formats import check_version
from gpa.output_folder import MANIFEST_NAME

MAX_TEXT_BYTES = 500_000_000
MAX_FOLDER_DEPTH = 32
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
_STRAY = ("thumbs.db", "desktop.ini", "__macosx", "@eadir")


def read_text(path: Path) -> str:
    """A user's text file, as `decode_text` gives it."""
    return decode_text(read_bytes(path), path)


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise UserError(f"{path}: there is no such file. Check the path.")
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise UserError(f"{path}: it is larger than {MAX_TEXT_BYTES // 10**6} MB. Split it into smaller files.")
        return path.read_bytes()
    except OSError as error:
        raise UserError(f"{path}: cannot be read ({first_line(error)}). Check its permissions.") from error


def decode_text(raw: bytes, path: Path) -> str:
    """A text file's bytes in UTF-8, UTF-16 or Windows-1252, with every line end as \\n. `path` is for messages."""
    match = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False).best()
    if match is None or "\0" in (text := str(match)):
        raise UserError(f"{path}: this is not a text file. Save it as plain text, CSV or JSON in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def parse_json(text: str, path: Path) -> Any:
    """One JSON document, or a list of them for a file with one on each line."""
    try:
        document, end = json.JSONDecoder().raw_decode(text := text.strip())
        return document if end == len(text) else [json.loads(line) for line in text.split("\n") if line.strip()]
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path}: this is not valid JSON ({first_line(error)}). Repair or export it again.") from error


def read_versioned(path: Path, newest: int, kind: str) -> dict[str, Any]:
    """A JSON file that gpa wrote, without its `format_version`."""
    stored = parse_json(read_text(path), path)
    if not isinstance(stored, dict) or not isinstance(version := stored.pop("format_version", None), int):
        raise UserError(f"{path}: this is not {kind}. Give the one that gpa wrote.")
    check_version(path, version, newest)
    return stored


def list_inputs(folder: Path) -> list[str]:
    """What `list_files` gives, without the runs and evaluations that gpa has written into folders below."""
    files = list_files(folder)
    marks = (name for name in files if name.endswith(("/config.yaml", "/metrics.json")))
    results = tuple(f"{x.rpartition('/')[0]}/" for x in marks if (folder / x).with_name(MANIFEST_NAME).is_file())
    return [name for name in files if not name.startswith(results)]


def list_files(folder: Path, _above: tuple[int, ...] = ()) -> list[str]:
    """The files below `folder`, as sorted relative paths with forward slashes.

    Links are followed unless they lead back up. Hidden files and the litter of file managers are left out.
    """
    try:
        if (identity := hash(folder.stat()[1:3])) in _above:
            return []
        if len(_above) > MAX_FOLDER_DEPTH:
            raise UserError(f"{folder}: folders are nested more than {MAX_FOLDER_DEPTH} deep. Give the dataset's own.")
        with os.scandir(folder) as scan:
            entries = sorted(scan, key=lambda entry: entry.name)
        found: list[str] = []
        for entry in entries:
            if entry.name.startswith(".") or entry.name.lower() in _STRAY:
                continue
            if entry.is_dir():
                found += (f"{entry.name}/{name}" for name in list_files(folder / entry.name, (*_above, identity)))
            elif entry.is_file():
                found.append(entry.name)
    except OSError as error:
        raise UserError(f"{folder}: cannot be listed ({first_line(error)}). Check its permissions.") from error
    return found
