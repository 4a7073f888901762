"""The garments that can be swapped, and whether photos show the same ones."""

from typing import Literal

import numpy as np
from skimage.color import rgb2lab

Garment = Literal["top", "bottom"]
_OTHER_COLOUR = 30.0  # in CIELAB units; light and shade move a garment's mean colour by less


def wear_different_outfits(pixels: np.ndarray, poses: np.ndarray) -> bool:
    """Whether the photos (S, H, W, 3) differ in the mean colour of the chest or of the thighs."""
    for ends in ([1, 1, 8, 11], [8, 9], [11, 12]):
        colours = []
        for photo, pose in zip(pixels, poses, strict=True):
            rows, columns = np.indices(photo.shape[:2])
            (x, y), length = pose[ends, :2].mean(0), np.linalg.norm(pose[ends[0], :2] - pose[ends[-1], :2])
            if pose[ends, 2].all() and (near := np.hypot(columns - x, rows - y) <= 0.27 * length).any():
                colours.append(rgb2lab(photo[near]).mean(0))
        if any(np.linalg.norm(colour - colours[0]) > _OTHER_COLOUR for colour in colours):
            return True
    return False
