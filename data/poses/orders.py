"""Other joint orders, converted to ours."""

from typing import Literal

import numpy as np

from gpa.data.poses.pose import Pose, make_pose

Order = Literal["auto", "body25b"]
"""A pose's order follows from its number of joints, except that BODY_25B has as many as BODY_25."""

_FROM_BODY_25 = [*range(8), *range(9, 19)]
_FROM_COCO_17 = [0, 0, 6, 8, 10, 5, 7, 9, 12, 14, 16, 11, 13, 15, 2, 1, 4, 3]  # the neck is made from the shoulders
_START_WITH_COCO_17 = (17, 26, 133, 135, 136)  # COCO, Halpe and their whole-body sets
JOINT_COUNTS = (18, 25, *_START_WITH_COCO_17)


def convert(joints: np.ndarray, order: Order) -> Pose:
    """A pose in our order from joints (n, 3), with n among JOINT_COUNTS."""
    if len(joints) in _START_WITH_COCO_17 or (len(joints) == 25 and order == "body25b"):
        joints = joints[_FROM_COCO_17]
        joints[1] = *(joints[2, :2] + joints[5, :2]) / 2, min(joints[2, 2], joints[5, 2])
    elif len(joints) == 25:
        joints = joints[_FROM_BODY_25]
    return make_pose(joints[:, :2], joints[:, 2])


def looks_scrambled(pose: Pose) -> bool:
    """Whether a pose looks like BODY_25B read as BODY_25: eyes as the neck and a shoulder, ankles as the eyes."""

    def distance(a: int, b: int) -> float:  # NaN, which compares as false, if either is missing
        return float(np.linalg.norm(pose[a, :2] - pose[b, :2])) if pose[a, 2] and pose[b, 2] else np.nan

    to_shoulder = distance(1, 5)
    neck_in_face = distance(1, 0) < 0.35 * to_shoulder and distance(1, 2) < 0.5 * to_shoulder
    return neck_in_face or any(distance(0, eye) > 3 * max(distance(1, 0), to_shoulder) for eye in (14, 15))
