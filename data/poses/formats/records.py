"""JSON: a reader for each tool's record. A reader returns None for a record of another kind."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpa.data.poses.formats.entries import KNOWN, Entry, Unreadable, as_canvas, as_joints, as_numbers, from_candidates
from gpa.data.poses.formats.plain import read_array
from gpa.data.poses.orders import LANDMARKS, from_landmarks

Record = dict[str, Any]
_JOINTS = ("pose_keypoints_2d", "pose_keypoints", "keypoints", "joints")
_NAMES = ("image_id", "frame_id", "frame", "file_name")
_LANDMARK_LISTS = ("pose_landmarks", "poselandmarks", "landmarks", "landmark")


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
    record = _fields(value)
    if (found := next((x for read in _READERS if (x := read(record)) is not None), None)) is None:
        return list(_by_image_name(value))
    image = next((str(record[key]) for key in _NAMES if record.get(key) is not None), None)
    canvas = as_canvas(record.get("canvas_width"), record.get("canvas_height"))
    if canvas is None and "width" in record and "height" in record:
        canvas = as_canvas(record["width"], record["height"])
    return [replace(x, canvas=x.canvas or canvas, image=image if x.image is None else x.image) for x in found]


def _coco_annotations(record: Record) -> list[Entry] | None:
    """COCO, COCO-WholeBody and Halpe. The third number is 0 for a joint without a label, and otherwise 1 or 2."""
    if "annotations" not in record:
        return None
    images = {
        str(x.get("id")): Entry(
            None, as_canvas(x.get("width"), x.get("height")), str(x.get("file_name", x.get("id"))), str(x.get("id"))
        )
        for x in map(_fields, _listed(record.get("images")))
    }
    entries = list(images.values())
    for annotation in map(_fields, _listed(record["annotations"])):
        joints, number = as_joints(annotation.get("keypoints")), str(annotation.get("image_id"))
        if joints is not None and joints.shape[1:] == (3,):
            joints[:, 2] = joints[:, 2].clip(max=1)
        entries.append(replace(images.get(number, Entry(None, image=number)), joints=joints))
    return entries


def _dwpose(record: Record) -> list[Entry] | None:
    """DWPose and pytorch-openpose: points, and for each person their places among them."""
    bodies = _fields(record["bodies"]) if isinstance(record.get("bodies"), dict) else record
    if "candidate" not in bodies or "subset" not in bodies:
        return None
    return [Entry(None), *map(Entry, from_candidates(bodies["candidate"], bodies["subset"]))]


def _mmpose(record: Record) -> list[Entry] | None:
    """MMPose's demos: a list of people, or for a video of frames."""
    return (read_json(record["instance_info"]) or [Entry(None)]) if "instance_info" in record else None


def _people(record: Record) -> list[Entry] | None:
    """An image of OpenPose's or a pose editor's, of AlphaPose's in its form `cmu`, or a frame of MMPose's."""
    if not (key := next((key for key in ("people", "bodies", "instances") if key in record), None)):
        return None
    people = [entry for person in _listed(record[key]) for entry in _record(person)]
    return [Entry(None), *(replace(entry, image=None) for entry in people)]


def _mediapipe(record: Record) -> list[Entry] | None:
    """MediaPipe: one list of landmarks, or one for each person."""
    if not (key := next((key for key in _LANDMARK_LISTS if key in record), None)):
        return None
    found = [record[key]] if _is_landmarks(record[key]) else record[key] or []
    return [Entry(None), *(replace(entry, image=None) for entry in read_json(found) if entry.joints is not None)]


def _ultralytics(record: Record) -> list[Entry] | None:
    if not isinstance(record.get("keypoints"), dict):
        return None
    lists = _fields(record["keypoints"])
    return [Entry(as_joints(as_numbers([lists.get("x"), lists.get("y")]).T, lists.get("visible")))]


def _person(record: Record) -> list[Entry] | None:
    """One person's joints, flat or in rows. The OpenPose editor and DWPose put several people under the same key."""
    if not any(key in record for key in _JOINTS):
        return None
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


def _by_image_name(record: Record) -> Iterator[Entry]:
    """AlphaPose's forms `open` and `cmu`."""
    if not record or not all(isinstance(value, dict) for value in record.values()):
        raise Unreadable(f"it has an entry without people or keypoints. {KNOWN}")
    return (replace(entry, image=name) for name, value in record.items() for entry in _record(value))


_READERS: tuple[Callable[[Record], list[Entry] | None], ...] = (
    _coco_annotations, _dwpose, _mmpose, _people, _mediapipe, _ultralytics, _person,
)  # fmt: skip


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
