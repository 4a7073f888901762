"""Keypoints as bare numbers: arrays, rows of text, Ultralytics' labels, and pytorch-openpose's candidates."""

import io
import math
import re
from tokenize import TokenError

import numpy as np

from gpa.data.poses.formats.entries import KNOWN, Entry, Unreadable, as_joints, as_numbers, from_candidates
from gpa.data.poses.orders import JOINT_COUNTS
from gpa.errors import first_line

NPY_MAGIC = b"\x93NUMPY"
_BOX = 5  # numbers before a label's joints: the class and the box
_LABELS = {_BOX + 17 * each + extra: each for each in (2, 3) for extra in (0, 1, 2)}  # then a score and a track's id
_MOST_ROWS = 20_000


def read_array(array: np.ndarray) -> list[Entry]:
    """One pose (joints, 3), a pose for each frame (frames, joints, 3), or several (frames, people, joints, 3)."""
    if array.ndim < 3 or not array.size:
        return [Entry(as_joints(array))]
    frames = array[:, None] if array.ndim == 3 else array
    return [Entry(joints, image=str(number)) for number, people in enumerate(frames) for joints in people]


def read_npy(content: bytes) -> list[Entry]:
    """An array of numbers in numpy's format. Nothing is unpickled, and the header is not trusted with the size."""
    file, npy = io.BytesIO(content), np.lib.format
    try:
        header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = header(file)
        if dtype.kind not in "fiu" or not 0 < math.prod(shape) * dtype.itemsize <= len(content):
            raise ValueError(
                "it holds objects, which are never unpickled" if dtype.hasobject else "its data is not all there"
            )
        with np.errstate(all="ignore"):
            return read_array(np.load(io.BytesIO(content), allow_pickle=False).astype(np.float64))
    except (ValueError, TypeError, SyntaxError, EOFError, TokenError) as error:
        raise Unreadable(
            f"it is no array of numbers ({first_line(error)}). Save the joints alone, as (18, 3)."
        ) from None


def read_text_pose(text: str) -> list[Entry]:
    rows = _rows(text)
    if rows and len(rows[0]) in _LABELS:
        return [_label(row) for row in rows]
    if len(rows) > max(JOINT_COUNTS):
        raise Unreadable(f"it has {len(rows):,} rows, which is no known set of joints. {KNOWN}")
    return [Entry(as_numbers(rows) if rows else None)]  # Ultralytics leaves an empty file for nobody


def read_candidates(candidates: str, subsets: str) -> list[Entry]:
    """The texts of NAME_candidate.txt and NAME_subset.txt."""
    return [Entry(None), *map(Entry, from_candidates(_rows(candidates), _rows(subsets)))]


def _label(row: list[str]) -> Entry:
    if not (each := _LABELS.get(len(row))):
        raise Unreadable(f"a line has {len(row)} numbers, and not a class, a box and 17 joints. Export it again.")
    return Entry(as_numbers(row[_BOX : _BOX + 17 * each]).reshape(17, each))


def _rows(text: str) -> list[list[str]]:
    lines = [line for line in (line.partition("#")[0].strip() for line in text.split("\n")) if line.strip(",; \t")]
    if lines and re.fullmatch(r"\W*x\W+y(\W+\w+)?\W*", lines[0], re.IGNORECASE):
        del lines[0]
    if len(lines) > _MOST_ROWS:
        raise Unreadable(f"it has {len(lines):,} rows, which is no known set of joints. {KNOWN}")
    # A comma between digits is a decimal one if something else separates the columns.
    decimal = any(re.search(r"\d[; \t]+[-\d]", line) for line in lines) and not any("." in line for line in lines)
    return [re.findall(r"[^\s,;\"]+", line.replace(",", ".") if decimal else line) for line in lines]
