"""The mask around a skeleton that masked SSIM and masked IS use (Ma et al., 2017), as PATN's script draws it."""

import numpy as np
from numpy.typing import NDArray
from skimage import draw, morphology

from gpa.data.canvas import Size
from gpa.data.poses.pose import JOINTS, LIMBS, Pose

_RADIUS = 4  # pixels, on a canvas of any size
_OUTLINES = (
    ("neck", "right_ear"), ("neck", "left_ear"), ("right_ear", "left_ear"),
    ("right_hip", "left_hip"), ("left_hip", "left_shoulder"), ("right_hip", "right_shoulder"),
)  # fmt: skip
_BANDS = (*LIMBS, *((JOINTS.index(a), JOINTS.index(b)) for a, b in _OUTLINES))


def pose_mask(pose: Pose, size: Size) -> NDArray[np.bool_]:
    """The pixels (H, W) within 4 px of a joint, a limb or the outline of the head or torso, with small gaps closed."""
    mask, found = np.zeros(size[::-1], bool), pose[:, 2] > 0
    points = pose[:, 1::-1].round().astype(float)  # rows and columns, whole as in the benchmarks' tables
    for start, end in _BANDS:
        along = points[start] - points[end]
        if found[start] and found[end] and along.any():
            across = _RADIUS * along[::-1] * (-1, 1) / np.linalg.norm(along)
            corners = points[[start, start, end, end]] + np.outer((1, -1, -1, 1), across)
            mask[draw.polygon(corners[:, 0], corners[:, 1], mask.shape)] = True
    for point in points[found]:
        mask[draw.disk(point, _RADIUS, shape=mask.shape)] = True
    return morphology.closing(mask, np.ones((5, 5), bool))
