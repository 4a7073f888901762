"""The skeleton: 18 joints in OpenPose's COCO order, other orders converted to it, and the checks of a pose.

A pose is a float32 array (18, 3) of x, y and confidence. Confidence 0 means missing, and x and y are then 0. Whole
coordinates are pixel centres, so (0, 0) is the middle of the top left pixel.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Pose = NDArray[np.float32]
MAX_COORDINATE = 1_000_000

JOINTS = (
    "nose", "neck",
    "right_shoulder", "right_elbow", "right_wrist", "left_shoulder", "left_elbow", "left_wrist",
    "right_hip", "right_knee", "right_ankle", "left_hip", "left_knee", "left_ankle",
    "right_eye", "left_eye", "right_ear", "left_ear",
)  # fmt: skip
LIMBS = (
    (1, 2), (1, 5), (2, 3), (3, 4), (5, 6), (6, 7), (1, 8), (8, 9), (9, 10), (1, 11), (11, 12), (12, 13),
    (1, 0), (0, 14), (14, 16), (0, 15), (15, 17),
)  # fmt: skip
OTHER_SIDE = [0, 1, 5, 6, 7, 2, 3, 4, 11, 12, 13, 8, 9, 10, 15, 14, 17, 16]
IMPLAUSIBLE = (
    "the skeleton looks implausible, as if its joints were in an order that gpa does not read, such as Human3.6M's. If "
    "it is BODY_25B, set the order to body25b."
)
Order = Literal["auto", "body25b"]
"""A pose's order follows from its number of joints, except that BODY_25B has as many as BODY_25."""

_FROM_BODY_25 = [*range(8), *range(9, 19)]
_FROM_COCO_17 = [0, 0, 6, 8, 10, 5, 7, 9, 12, 14, 16, 11, 13, 15, 2, 1, 4, 3]  # the neck is made from the shoulders
_START_WITH_COCO_17 = (17, 26, 133, 135, 136)  # COCO, Halpe and their whole-body sets
_START_WITH_OURS = (18, 134)  # DWPose's whole body
LANDMARKS = 33  # MediaPipe's
_COCO_17_IN_LANDMARKS = [0, 2, 5, 7, 8, 11, 12, 13, 14, 15, 16, 23, 24, 25, 26, 27, 28]
_MIN_VISIBILITY = 0.3
JOINT_COUNTS = (25, LANDMARKS, *_START_WITH_OURS, *_START_WITH_COCO_17)


def make_pose(points: ArrayLike, confidence: ArrayLike = 1.0) -> Pose:
    """A pose from points (18, 2), or several from (..., 18, 2). Joints without positive confidence become zeros."""
    pose = np.empty((*np.shape(points)[:-2], len(JOINTS), 3), np.float32)
    pose[..., :2], pose[..., 2] = points, confidence
    pose[pose[..., 2] <= 0] = 0
    return pose


def pose_of(points: np.ndarray) -> Pose:
    """The inverse of `points_of`, with a confidence of 1."""
    return make_pose(points, ~np.isnan(points).any(-1))


def points_of(poses: np.ndarray) -> np.ndarray:
    """The points (..., 18, 2) of poses (..., 18, 3), with NaN for a missing joint."""
    return np.where(poses[..., 2:] > 0, poses[..., :2], np.nan)


def share_inside(points: np.ndarray, size: tuple[int, int]) -> float:
    """The share of the points (..., 2) that lie in a picture of that size. NaN is a missing joint."""
    joints = points[~np.isnan(points).any(-1)]
    return float(((joints >= -1) & (joints <= size)).all(1).mean())


def extent(pose: Pose) -> float:
    """The diagonal of the box around the joints."""
    points = pose[pose[:, 2] > 0, :2]
    return float(np.linalg.norm(np.ptp(points, axis=0))) if len(points) else 0.0


def prominence(pose: Pose) -> float:
    """How much a figure stands out: more for larger, more complete and more certain ones."""
    return (1 + extent(pose)) * float(pose[:, 2].clip(0, 1).mean())


def mirror_pose(pose: Pose, width: int) -> Pose:
    """The pose in the mirror image: left and right joints change places too."""
    return make_pose(pose[:, :2] * (-1, 1) + (width - 1, 0), pose[:, 2])[OTHER_SIDE]


def looks_scrambled(pose: Pose) -> bool:
    """Whether a pose looks like one in another order: with eyes as the neck and a shoulder, or with legs as eyes."""
    points = points_of(pose)

    def distance(a: int, b: int) -> float:  # NaN, which compares as false, if either is missing
        return float(np.linalg.norm(points[a] - points[b]))

    to_shoulder, torso = distance(1, 5), np.max([distance(1, 8), distance(1, 11), distance(2, 5)])
    neck_in_face = distance(1, 0) < 0.35 * to_shoulder and distance(1, 2) < 0.5 * to_shoulder
    limit = np.fmin(3 * max(distance(1, 0), to_shoulder), 0.33 * torso)
    return neck_in_face or any(distance(0, eye) > limit for eye in (14, 15))


def share_outside(pose: Pose, size: tuple[int, int]) -> float:
    """The share of a pose's joints that lie clearly outside a photo of that size."""
    joints = pose[pose[:, 2] > 0, :2] / size
    return float((abs(joints - 0.5) > 0.55).any(1).mean()) if len(joints) else 0.0


def misfit(pose: Pose, size: tuple[int, int]) -> str | None:
    """Why the pose may not be that of a photo of this size."""
    joints, photo = pose[pose[:, 2] > 0, :2] / size, f"its {size[0]} × {size[1]} px"
    if (outside := share_outside(pose, size)) > 0.25:
        return f"{round(outside * len(joints))} of {len(joints)} joints lie outside {photo}."
    if len(joints) > 8 and np.max(joints) < 0.45:
        return f"all joints lie in the top left of {photo}, as if they were found on a smaller copy."
    return None


def from_landmarks(landmarks: np.ndarray) -> np.ndarray:
    """COCO's 17 joints from MediaPipe's 33 as x, y and visibility. It guesses hidden ones, which count as missing."""
    joints = landmarks[_COCO_17_IN_LANDMARKS]
    return joints * (joints[:, 2:] >= _MIN_VISIBILITY)


def convert(joints: np.ndarray, order: Order) -> Pose:
    """A pose in our order from joints (n, 3), with n among JOINT_COUNTS."""
    if len(joints) == LANDMARKS:
        joints = from_landmarks(joints)
    if len(joints) in _START_WITH_COCO_17 or (len(joints) == 25 and order == "body25b"):
        joints = joints[_FROM_COCO_17]
        joints[1] = *(joints[2, :2] + joints[5, :2]) / 2, min(joints[2, 2], joints[5, 2])
    joints = joints[_FROM_BODY_25] if len(joints) == 25 else joints[:18]
    return make_pose(joints[:, :2], joints[:, 2])
