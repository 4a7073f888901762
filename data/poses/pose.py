"""The skeleton: 18 joints in OpenPose's COCO order.

A pose is a float32 array (18, 3) of x, y and confidence. Confidence 0 means missing, and x and y are then 0. Whole
coordinates are pixel centres, so (0, 0) is the middle of the top left pixel.
"""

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


def make_pose(points: ArrayLike, confidence: ArrayLike = 1.0) -> Pose:
    """A pose from points (18, 2). Joints without positive confidence become zeros."""
    pose = np.empty((len(JOINTS), 3), np.float32)
    pose[:, :2], pose[:, 2] = points, confidence
    pose[pose[:, 2] <= 0] = 0
    return pose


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
