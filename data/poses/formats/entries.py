"""What a reader returns, and the arrays of joints that all readers make."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpa.data.canvas import Size
from gpa.data.poses.orders import JOINT_COUNTS
from gpa.data.poses.pose import MAX_COORDINATE

KNOWN = "Give OpenPose JSON, or another of the keypoint formats in docs/data.md."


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
