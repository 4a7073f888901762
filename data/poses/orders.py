"""Other joint orders, converted to ours."""

from typing import Literal

import numpy as np

from gpa.data.poses.pose import Pose, make_pose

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
