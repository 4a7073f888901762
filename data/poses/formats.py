"""One small reader for each kind of keypoint file, which turns it into `Entry`s: first bare numbers, then JSON."""

import io
import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from gpa.data.canvas import Size
from gpa.data.files import decode_text, parse_json, read_bytes, read_text
from gpa.data.poses.pose import JOINT_COUNTS, LANDMARKS, MAX_COORDINATE, from_landmarks
from gpa.errors import first_line

KNOWN = "Give OpenPose JSON, or another of the keypoint formats in docs/data.md."
NPY_MAGIC = b"\x93NUMPY"
_PAIRED = re.compile(r"_(candidate|subset)(?=\.txt$)")
_BOX = 5  # numbers before a label's joints: the class and the box
_LABELS = {_BOX + 17 * each + extra: each for each in (2, 3) for extra in (0, 1, 2)}  # then a score and a track's id
_MOST_ROWS = 20_000
Record = dict[str, Any]
_JOINTS = ("pose_keypoints_2d", "pose_keypoints", "keypoints", "joints")
_NAMES = ("image_id", "frame_id", "frame", "file_name")


class Unreadable(Exception):
    """Why keypoints cannot be read. The caller adds whose they are."""


@dataclass(frozen=True)
class Entry:
    """One person's joints in the file's own order, or None for an image that may show nobody."""

    joints: np.ndarray | None
    canvas: Size | None = None  # the size of the image that they were found on, if the file says
    image: str | None = None  # its name or its frame's number, if the file says
    alias: str | None = None  # its id, if it has a name too


def as_numbers(values: Any) -> np.ndarray:
    try:
        return np.array(values, np.float64)
    except (ValueError, TypeError, OverflowError):
        raise Unreadable(f"its keypoints are not an even list of numbers. {KNOWN}") from None


def as_joints(values: Any, scores: Any = None) -> np.ndarray | None:
    """Rows of x, y and perhaps a score, from such rows or from a flat list of threes. None if there are none."""
    if not (joints := as_numbers([] if values is None else values)).size:
        return None
    if scores is not None and joints.ndim == 2 and joints.shape[1] == 2:
        if (scores := as_numbers(scores)).shape != (len(joints),):
            raise Unreadable("its scores do not have one number for each keypoint. Export it again.")
        return np.column_stack([joints, scores])
    return joints.reshape(-1, 3) if joints.ndim == 1 and joints.size / 3 in JOINT_COUNTS else joints


def as_canvas(width: Any, height: Any) -> Size | None:
    if width is None and height is None:
        return None
    if (sides := as_numbers([width, height])).shape != (2,) or not ((sides >= 1) & (sides <= MAX_COORDINATE)).all():
        raise Unreadable("the width and the height that it states are not both positive numbers. Correct them.")
    return int(sides[0]), int(sides[1])


def from_candidates(candidates: Any, subsets: Any) -> list[np.ndarray]:
    """Each person's joints, from a list of points and for each person a row of 18 places in it, or −1."""
    points, subsets = as_numbers(candidates), np.atleast_2d(as_numbers(subsets))
    if not subsets.size:
        return []
    if points.ndim != 2 or points.shape[1] < 2 or subsets.ndim != 2 or subsets.shape[1] not in (18, 20):
        raise Unreadable("its candidates are not rows of x and y, or its subset not rows of 18. Export it again.")
    places = subsets[:, :18]
    if not np.isin(places, np.arange(-1, len(points))).all():
        raise Unreadable("its subset names points that its candidates lack. Export both again.")
    points = np.column_stack([points[:, :2], points[:, 2] if points.shape[1] > 2 else np.ones(len(points))])
    return list(np.vstack([points, np.zeros(3)])[places.astype(int)])


def read_entries(path: Path, content: bytes | None) -> list[Entry]:
    """A file's entries, by the reader for its kind. With `content`, `path` is only a name."""
    if content is None and _PAIRED.search(path.name):
        candidates, subsets = (path.with_name(_PAIRED.sub(part, path.name)) for part in ("_candidate", "_subset"))
        return [Entry(None), *map(Entry, from_candidates(_rows(read_text(candidates)), _rows(read_text(subsets))))]
    if (content := read_bytes(path) if content is None else content).startswith(NPY_MAGIC):
        return read_npy(content)
    text = decode_text(content, path)
    is_json = text.lstrip().startswith(("[", "{")) or path.suffix.lower() == ".json"
    return read_json(parse_json(text, path)) if is_json else read_text_pose(text)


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


def read_json(document: Any) -> list[Entry]:
    """A record, or a list of them. In a list, people share an image, and whatever can hold several is a frame."""
    if not isinstance(document, list):
        return _record(document)
    if not isinstance(_first(document), dict | list):
        return read_array(as_numbers(document))
    if _is_landmarks(document):
        return [_landmarks(document)]
    entries = []
    for place, item in enumerate(document):
        found = [Entry(None), *read_json(item)] if isinstance(item, list) else _record(item)
        is_frame = any(entry.joints is None for entry in found) and not _is_person(item)
        named = [entry for entry in found if entry.image is not None]
        entries += named or [replace(entry, image=str(place) if is_frame else None) for entry in found]
    return entries


def _record(value: Any) -> list[Entry]:
    """A JSON object's entries. Its keys tell which tool wrote it."""
    match record := _fields(value):
        case {"annotations": annotations}:
            found = _coco_annotations(record.get("images"), annotations)
        case {"candidate": candidates, "subset": subsets}:  # pytorch-openpose, and DWPose under `bodies`
            found = [Entry(None), *map(Entry, from_candidates(candidates, subsets))]
        case {"instance_info": items}:  # MMPose's demos: a list of people, or for a video of frames
            found = read_json(items) or [Entry(None)]
        case {"people": people} | {"bodies": people} | {"instances": people}:
            # An image of OpenPose's or a pose editor's, of AlphaPose's in its form `cmu`, or a frame of MMPose's.
            found = _one_image([entry for person in _listed(people) for entry in _record(person)])
        case {"pose_landmarks": points} | {"poselandmarks": points} | {"landmarks": points} | {"landmark": points}:
            found = _one_image(read_json(points or []))  # MediaPipe: one list, or one for each person
        case {"keypoints": dict(lists)}:  # Ultralytics
            lists = _fields(lists)
            found = [Entry(as_joints(as_numbers([lists.get("x"), lists.get("y")]).T, lists.get("visible")))]
        case _ if any(key in record for key in _JOINTS):
            found = _person(record)
        case _ if record and all(isinstance(x, dict) for x in value.values()):  # AlphaPose's forms `open` and `cmu`
            return [replace(entry, image=name) for name, image in value.items() for entry in _record(image)]
        case _:
            raise Unreadable(f"it has an entry without people or keypoints. {KNOWN}")
    image = next((str(record[key]) for key in _NAMES if record.get(key) is not None), None)
    canvas = as_canvas(record.get("canvas_width"), record.get("canvas_height"))
    if canvas is None and "width" in record and "height" in record:
        canvas = as_canvas(record["width"], record["height"])
    return [replace(x, canvas=x.canvas or canvas, image=image if x.image is None else x.image) for x in found]


def _one_image(people: list[Entry]) -> list[Entry]:
    return [Entry(None), *(replace(entry, image=None) for entry in people if entry.joints is not None)]


def _coco_annotations(listed_images: Any, annotations: Any) -> list[Entry]:
    """COCO, COCO-WholeBody and Halpe. The third number is 0 for a joint without a label, and otherwise 1 or 2."""
    images = {
        str(x.get("id")): Entry(
            None, as_canvas(x.get("width"), x.get("height")), str(x.get("file_name", x.get("id"))), str(x.get("id"))
        )
        for x in map(_fields, _listed(listed_images))
    }
    entries = list(images.values())
    for annotation in map(_fields, _listed(annotations)):
        joints, number = as_joints(annotation.get("keypoints")), str(annotation.get("image_id"))
        if joints is not None and joints.shape[1:] == (3,):
            joints[:, 2] = joints[:, 2].clip(max=1)
        entries.append(replace(images.get(number, Entry(None, image=number)), joints=joints))
    return entries


def _person(record: Record) -> list[Entry]:
    """One person's joints, flat or in rows. The OpenPose editor and DWPose put several people under the same key."""
    values: Any = next((record[key] for key in _JOINTS if record.get(key)), [])
    scores, rows = record.get("keypoint_scores", record.get("scores")), as_numbers(values)
    if rows.ndim == 2 and rows.shape[1] == 2 and scores is None and len(rows) > 18 and not len(rows) % 18:
        rows = rows.reshape(-1, 18, 2)
    if rows.ndim != 3:
        return [Entry(as_joints(rows, scores))]
    each = [None] * len(rows) if scores is None else _listed(scores)
    if len(each) != len(rows):
        raise Unreadable("its scores do not have one list for each person. Export it again.")
    return [Entry(as_joints(*person)) for person in zip(rows, each, strict=True)]


def _is_person(value: Any) -> bool:
    return isinstance(value, dict) and any(key in _fields(value) for key in _JOINTS) and "people" not in value


def _is_landmarks(value: Any) -> bool:
    return isinstance(value, list) and len(value) == LANDMARKS and all(isinstance(x, dict) and "x" in x for x in value)


def _landmarks(points: list[Record]) -> Entry:
    rows = as_numbers([[x["x"], x.get("y"), x.get("visibility", 1)] for x in points])
    if rows.shape != (LANDMARKS, 3):
        raise Unreadable("a landmark's x, y or visibility is not one number. Export it again.")
    return Entry(from_landmarks(np.nan_to_num(rows, nan=-1)))


def _first(values: Any) -> Any:
    return _first(values[0]) if isinstance(values, list) and values else values


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []


def _fields(record: Any) -> Record:
    if not isinstance(record, dict):
        raise Unreadable(f"it has a {type(record).__name__} where an object with keypoints belongs. {KNOWN}")
    return {key.strip().lower(): value for key, value in record.items()}
