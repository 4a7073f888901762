"""Reads keypoint files of every kind in `formats.py`, and turns their joints into poses in a photo's pixels."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, get_args

import numpy as np

from gpa.data.canvas import Size
from gpa.data.poses.formats import KNOWN, Entry, Unreadable, as_numbers, read_entries
from gpa.data.poses.pose import (
    IMPLAUSIBLE,
    JOINT_COUNTS,
    LANDMARKS,
    MAX_COORDINATE,
    Order,
    Pose,
    convert,
    looks_scrambled,
    make_pose,
    prominence,
)
from gpa.errors import UserError

MAX_PEOPLE = 1000  # in one image
MIN_CONFIDENCE = 0.1  # most detectors place every joint, and give the unseen ones a score near 0
_SAME_SHAPE = 1.15  # ControlNet rounds a canvas's sides to multiples of 64
_log = logging.getLogger(__name__)


def read_pose(
    path: str | PathLike[str], *, size: Size | None = None, image: str | int | None = None, order: Order = "auto"
) -> Pose:
    """A file's most prominent person: (18, 3) as x, y and confidence. With nobody in it, every joint is missing.

    Args:
        size: the photo's (width, height). Poses drawn on an editor's canvas, or given from 0 to 1, are scaled to it.
        image: which image to take from a file that describes several: its name, its id, or its place in a list.
        order: "body25b" reads 25 joints in that order instead of BODY_25's.

    Each choice that the file leaves open is logged as a warning.
    """
    file = KeypointFile.read(Path(path))
    name = None if image is None else file.find(str(image))
    if image is not None and name is None:
        raise UserError(f"{path}: it has no image {image}. Choose one of {', '.join(list(file.images)[:5])}.")
    return with_warnings(path, *file.one_pose(name, size, order))


def with_warnings(subject: object, pose: Pose, doubts: list[str]) -> Pose:
    """The pose, once each doubt about it has been logged."""
    for doubt in doubts:
        _log.warning("warning: %s: %s", subject, doubt)
    return pose


@dataclass(frozen=True)
class KeypointFile:
    """A file's entries, by their image: its name, its id, or else its place."""

    path: Path
    images: dict[str, list[Entry]]

    @staticmethod
    def read(path: Path, content: bytes | None = None) -> "KeypointFile":
        """With `content`, `path` is only a name."""
        with _blamed_on(path):
            entries = read_entries(path, content)
        images: dict[str, list[Entry]] = {}
        for entry in entries:
            images.setdefault(entry.image or "0", []).append(entry)
        if any(sum(x.joints is not None for x in people) > MAX_PEOPLE for people in images.values()):
            raise UserError(f"{path}: it has more than {MAX_PEOPLE} people in one image. Keep those that matter.")
        return KeypointFile(path, images)

    def find(self, wanted: str) -> str | None:
        """The image with this name or id; or the only one with this file's name, whatever its folder and suffix."""
        other = self._other_names
        return wanted if wanted in self.images else other.get(wanted) or other.get(_stem(wanted))

    def people(
        self, image: str, size: Size | None, order: Order, own: bool = False, least: float = MIN_CONFIDENCE
    ) -> list[Pose]:
        """That image's people, without joints below the confidence `least`.

        With `own`, they are those of the photo of this `size`, so a canvas of another shape was a stretched copy.
        """
        if order not in get_args(Order):
            raise UserError(f"order={order} is not possible. Use auto or body25b.")
        with _blamed_on(self.path):
            found = [(_checked(x.joints, least), x.canvas) for x in self.images.get(image, []) if x.joints is not None]
            poses = [convert(_in_pixels(joints, canvas, size, own), order) for joints, canvas in found]
        return [pose for pose in poses if pose[:, 2].any()]

    def one_pose(self, image: str | None, size: Size | None, order: Order, own: bool = False) -> tuple[Pose, list[str]]:
        """The most prominent person of that image, or else of the first, and the choices that this took."""
        name = image or next(iter(self.images), "")
        pose, doubts = choose_person(self.people(name, size, order, own))
        if any(x.joints is not None and len(x.joints) > LANDMARKS for x in self.images.get(name, [])):
            doubts.append("only its 18 body joints are used. For hands and face, train on drawings in data.maps.")
        if image is None and len(self.images) > 1:
            doubts.insert(0, f"it describes {len(self.images)} images; the first, {name}, is used.")
        return pose, doubts

    @cached_property
    def _other_names(self) -> dict[str, str | None]:
        stems: dict[str, str | None] = {}
        for name in self.images:
            stems[_stem(name)] = None if _stem(name) in stems else name
        return stems | {x[0].alias: name for name, x in self.images.items() if x[0].alias}


def is_keypoint_name(name: str) -> bool:
    """Whether a file of this name may hold keypoints. A subset is read with its candidates."""
    return name.lower().endswith((".json", ".txt", ".npy")) and not name.endswith("_subset.txt")


def choose_person(people: list[Pose]) -> tuple[Pose, list[str]]:
    """The most prominent person's pose, and what the user should be told about that choice."""
    if not people:
        return make_pose(0, 0), ["it shows no person, so every joint is missing."]
    pose = max(people, key=prominence)
    doubts = [f"it shows {len(people)} people; the most prominent is used."] * (len(people) > 1)
    return pose, doubts + [IMPLAUSIBLE] * looks_scrambled(pose)


def pose_from_array(joints: Any, size: Size, name: str, order: Order = "auto") -> Pose:
    """A pose from rows of x, y and perhaps confidence, in any of the known orders."""
    try:
        rows = as_numbers(joints)
        rows = _checked(rows[0] if rows.ndim == 3 and len(rows) == 1 else rows, MIN_CONFIDENCE)
        return convert(_in_pixels(rows, None, size, own=False), order)
    except Unreadable as error:
        cause = str(error).removesuffix(KNOWN).strip()
        raise UserError(f"{name}: {cause} Give an array (18, 3), or a keypoint file.") from None


def as_openpose(people: list[Pose], size: Size | None = None) -> dict[str, Any]:
    """OpenPose's JSON. With the photo's `size`, it fits a resized copy too."""
    return {
        "version": 1.3,
        **({"canvas_width": size[0], "canvas_height": size[1]} if size else {}),
        "people": [{"pose_keypoints_2d": x.astype(float).round(3).ravel().tolist()} for x in people],
    }


@contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        raise UserError(f"{path}: {error}") from None
    except RecursionError:
        raise UserError(f"{path}: it is nested too deeply. {KNOWN}") from None


def _stem(name: str) -> str:
    """A file's name without its folders and its suffix; a number without its leading zeros."""
    stem = re.sub(r".*[/\\]|\.[A-Za-z]\w{2,3}$", "", name).casefold()
    return (stem.lstrip("0") or "0") if stem.isdigit() else stem


def _checked(joints: np.ndarray, least: float) -> np.ndarray:
    """The joints (n, 3), with the formats' marks for a missing joint turned into confidence 0."""
    if joints.shape == (LANDMARKS, 4):  # with a depth before the visibility
        joints = joints[:, [0, 1, 3]]
    if joints.ndim != 2 or len(joints) not in JOINT_COUNTS or joints.shape[1] not in (2, 3):
        raise Unreadable(f"a person has {joints.size} numbers, which are not 17, 18 or 25 joints. {KNOWN}")
    if len(joints) == LANDMARKS and (joints[:, 2:] < 0).any():
        raise Unreadable("its 33 landmarks have a depth, and no visibility. Save x, y, z and visibility.")
    if (abs(joints) > MAX_COORDINATE).any():
        raise Unreadable(f"it has a number beyond {MAX_COORDINATE:,}. Give coordinates in pixels.")
    points = joints[:, :2]
    confidence = joints[:, 2] if joints.shape[1] == 3 else (points != 0).any(1)
    # Ultralytics puts a joint that it is unsure of at 0, 0, and keeps its score.
    present = (confidence > 0) & (confidence >= least) & ((points != 0).any(1) | (confidence >= 0.5))
    present &= ~np.isnan(points).any(1) & (points != -1).any(1)
    return np.where(present[:, None], np.column_stack([points, confidence]), 0.0)


def _in_pixels(joints: np.ndarray, canvas: Size | None, size: Size | None, own: bool) -> np.ndarray:
    # Joints of a pose from 0 to 1 can lie outside; no figure in pixels is that small.
    if 0 < abs(joints[:, :2]).max() <= 4:
        if not (canvas := canvas or size):
            raise Unreadable("its coordinates run from 0 to 1. Add canvas_width and canvas_height, or give the size.")
        joints = joints * (*canvas, 1)
    if not (size and canvas):
        return joints
    zoom = np.divide(size, canvas)
    if own or zoom.max() / zoom.min() <= _SAME_SHAPE:
        return joints * (*zoom, 1)
    return joints * (zoom[1], zoom[1], 1) + ((size[0] - canvas[0] * zoom[1]) / 2, 0, 0)
