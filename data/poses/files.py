"""Reads keypoint files: OpenPose and pose-editor JSON, COCO results, and text."""

import logging
import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, get_args

import numpy as np

from gpa.data.canvas import Size
from gpa.data.files import parse_json, read_text
from gpa.data.poses.orders import JOINT_COUNTS, Order, convert, looks_scrambled
from gpa.data.poses.pose import MAX_COORDINATE, Pose, make_pose, prominence
from gpa.errors import UserError

MAX_PEOPLE = 1000  # in one image
_KEYPOINTS = ("pose_keypoints_2d", "pose_keypoints", "keypoints")
_FORMATS = "Give OpenPose JSON, COCO results JSON, or a text file with a row of x y for each joint."
_log = logging.getLogger(__name__)


def read_pose(
    path: str | PathLike[str], *, size: Size | None = None, image: str | int | None = None, order: Order = "auto"
) -> Pose:
    """A file's most prominent person: (18, 3) as x, y and confidence. With nobody in it, every joint is missing.

    Args:
        size: the photo's (width, height). Poses drawn on an editor's canvas, or given from 0 to 1, are scaled to it.
        image: which image to take from a file that describes several: its `image_id`, or its place in a list.
        order: "body25b" reads 25 joints in that order instead of BODY_25's.

    Each choice that the file leaves open is logged as a warning.
    """
    path = Path(path)
    images = read_people(path, size, order)
    if image is not None and str(image) not in images:
        raise UserError(f"{path}: it has no image {image}. Choose one of {', '.join(list(images)[:5])}.")
    name = next(iter(images), "") if image is None else str(image)
    pose, doubts = choose_person(images.get(name, []))
    if image is None and len(images) > 1:
        doubts.insert(0, f"it describes {len(images)} images; the first, {name}, is used. image= chooses another.")
    for doubt in doubts:
        _log.warning("warning: %s: %s", path, doubt)
    return pose


def choose_person(people: list[Pose]) -> tuple[Pose, list[str]]:
    """The most prominent person's pose, and what the user should be told about that choice."""
    if not people:
        return make_pose(0, 0), ["it shows no person, so every joint is missing."]
    pose = max(people, key=prominence)
    doubts = [f"it shows {len(people)} people; the most prominent is used."] * (len(people) > 1)
    if looks_scrambled(pose):
        doubts.append("the skeleton looks implausible. If it is BODY_25B, set the order to body25b.")
    return pose, doubts


def read_people(path: Path, size: Size | None = None, order: Order = "auto") -> dict[str, list[Pose]]:
    """The people of each image in the file, under its `image_id` or else its place."""
    return parse_people(read_text(path), path, size, order)


def parse_people(text: str, path: Path, size: Size | None = None, order: Order = "auto") -> dict[str, list[Pose]]:
    if order not in get_args(Order):
        raise UserError(f"order={order} is not possible. Use auto or body25b.")
    images: dict[str, list[Pose]] = {}
    try:
        is_json = text.lstrip().startswith(("[", "{")) or path.suffix.lower() == ".json"
        entries = _json_entries(parse_json(text, path)) if is_json else [("0", _text_joints(text), None)]
        for name, joints, canvas in entries:
            people = images.setdefault(name, [])
            if joints is not None and (pose := convert(_in_pixels(_checked(joints), canvas, size), order))[:, 2].any():
                people.append(pose)
            if len(people) > MAX_PEOPLE:
                raise _Unreadable(f"it has more than {MAX_PEOPLE} people in one image. Keep those that matter.")
    except _Unreadable as error:
        raise UserError(f"{path}: {error}") from None
    return images


def pose_from_array(joints: Any, size: Size, name: str) -> Pose:
    """A pose from rows of x, y and perhaps confidence, in any of the known orders."""
    try:
        return convert(_in_pixels(_checked(_array(joints)), None, size), "auto")
    except _Unreadable as error:
        raise UserError(
            f"{name}: {str(error).removesuffix(_FORMATS)}Give an array (18, 3), or a keypoint file."
        ) from None


def as_openpose(people: list[Pose]) -> dict[str, Any]:
    return {
        "version": 1.3,
        "people": [{"pose_keypoints_2d": x.astype(float).round(3).ravel().tolist()} for x in people],
    }


class _Unreadable(Exception):
    pass


def _json_entries(document: Any) -> Iterator[tuple[str, np.ndarray | None, Size | None]]:
    """The image's name, one person's joints or None, and the editor's canvas."""
    for place, record in enumerate(map(_fields, document if isinstance(document, list) else [document])):
        canvas = None
        if record.get("canvas_width") is not None or record.get("canvas_height") is not None:
            sides = _array([record.get("canvas_width"), record.get("canvas_height")])
            if sides.shape != (2,) or not ((sides >= 1) & (sides <= MAX_COORDINATE)).all():
                raise _Unreadable("canvas_width and canvas_height are not both positive numbers. Correct them.")
            canvas = int(sides[0]), int(sides[1])
        if "people" in record:
            people = record["people"] or []
            yield str(place), None, None
            for person in people if isinstance(people, list) else [people]:
                yield str(place), _person_joints(_fields(person)), canvas
        else:
            yield str(record.get("image_id", 0)), _person_joints(record), canvas


def _fields(record: Any) -> dict[str, Any]:
    if not isinstance(record, dict):
        raise _Unreadable(f"it has a {type(record).__name__} where an object with keypoints belongs. {_FORMATS}")
    return {key.strip().lower(): value for key, value in record.items()}


def _person_joints(person: dict[str, Any]) -> np.ndarray | None:
    if not any(key in person for key in _KEYPOINTS):
        raise _Unreadable(f"it has an entry without people or {', '.join(_KEYPOINTS)}. {_FORMATS}")
    joints = _array(next((person[key] for key in _KEYPOINTS if person.get(key)), []))
    if joints.size == 0:
        return None
    if joints.ndim == 1 and joints.size % 3 == 0 and joints.size // 3 in JOINT_COUNTS:
        return joints.reshape(-1, 3)
    if joints.ndim == 2 and joints.shape[1] == 2 and "keypoint_scores" in person:  # MMPose
        scores = _array(person["keypoint_scores"])
        if scores.shape != (len(joints),):
            raise _Unreadable("keypoint_scores does not have one number for each keypoint. Export it again.")
        return np.column_stack([joints, scores])
    return joints


def _text_joints(text: str) -> np.ndarray:
    lines = [line for line in (line.partition("#")[0].strip() for line in text.split("\n")) if line.strip(",; \t")]
    if lines and re.fullmatch(r"\W*x\W+y(\W+\w+)?\W*", lines[0], re.IGNORECASE):
        del lines[0]
    if len(lines) > max(JOINT_COUNTS):
        raise _Unreadable(f"it has {len(lines):,} rows, which is no known set of joints. {_FORMATS}")
    # A comma between digits is a decimal one if something else separates the columns.
    decimal = any(re.search(r"\d[; \t]+[-\d]", line) for line in lines) and not any("." in line for line in lines)
    return _array([re.findall(r"[^\s,;\"]+", line.replace(",", ".") if decimal else line) for line in lines])


def _array(values: Any) -> np.ndarray:
    try:
        return np.array(values, np.float64)
    except (ValueError, TypeError, OverflowError):
        raise _Unreadable(f"its keypoints are not an even list of numbers. {_FORMATS}") from None


def _checked(joints: np.ndarray) -> np.ndarray:
    """The joints (n, 3), with the formats' marks for a missing joint turned into confidence 0."""
    if joints.ndim != 2 or len(joints) not in JOINT_COUNTS or joints.shape[1] not in (2, 3):
        raise _Unreadable(f"a person has {joints.size} numbers, which are not 17, 18 or 25 joints. {_FORMATS}")
    if (abs(joints) > MAX_COORDINATE).any():
        raise _Unreadable(f"it has a number beyond {MAX_COORDINATE:,}. Give coordinates in pixels.")
    points = joints[:, :2]
    confidence = joints[:, 2] if joints.shape[1] == 3 else (points != 0).any(1)
    present = (confidence > 0) & ~np.isnan(points).any(1) & (points != -1).any(1)
    return np.where(present[:, None], np.column_stack([points, confidence]), 0.0)


def _in_pixels(joints: np.ndarray, canvas: Size | None, size: Size | None) -> np.ndarray:
    # Joints of a pose from 0 to 1 can lie a little outside; no figure in pixels is that small.
    if 0 < abs(joints[:, :2]).max() <= 2:
        if not (size := size or canvas):
            raise _Unreadable("its coordinates run from 0 to 1. Add canvas_width and canvas_height, or give the size.")
        return joints * (*size, 1)
    return joints * (size[0] / canvas[0], size[1] / canvas[1], 1) if size and canvas else joints
