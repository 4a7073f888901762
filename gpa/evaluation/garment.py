"""Where the garment's colour is measured."""

import numpy as np
from numpy.typing import NDArray
from skimage.draw import polygon2mask

from gpa.data.canvas import Size
from gpa.data.poses.pose import JOINTS, Pose

_TORSO = [JOINTS.index(name) for name in ("right_shoulder", "left_shoulder", "left_hip", "right_hip")]


def torso_mask(pose: Pose, size: Size) -> NDArray[np.bool_]:
    """The pixels (H, W) between both shoulders and both hips. The mask is empty if one of them is missing."""
    if not (pose[_TORSO, 2] > 0).all():
        return np.zeros(size[::-1], bool)
    return polygon2mask(size[::-1], pose[_TORSO, 1::-1].round())
