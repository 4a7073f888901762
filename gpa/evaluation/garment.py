"""The garment's colour, which SSIM does not see."""

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from gpa.data.canvas import Size
from gpa.data.poses.pose import JOINTS, Pose

_TORSO = [JOINTS.index(name) for name in ("right_shoulder", "left_shoulder", "left_hip", "right_hip")]
_SRGB_TO_XYZ = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
)
_D65 = (0.95047, 1.0, 1.08883)


def torso_mask(pose: Pose, size: Size) -> NDArray[np.bool_]:
    """(H, W), between both shoulders and both hips. It is empty if one of them is missing."""
    mask = Image.new("1", size)
    if (pose[_TORSO, 2] > 0).all():
        ImageDraw.Draw(mask).polygon([tuple(point) for point in pose[_TORSO, :2].round().tolist()], 1)
    return np.asarray(mask)


def mean_lab(pixels: NDArray[np.uint8]) -> np.ndarray:
    """The mean CIELAB colour of sRGB pixels (n, 3)."""
    rgb = pixels / 255
    xyz = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92) @ _SRGB_TO_XYZ.T / _D65
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).mean(0)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])
