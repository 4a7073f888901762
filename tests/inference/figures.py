"""Drawn figures and poses for the tests of --frame photo."""

import numpy as np
from scipy.ndimage import binary_erosion

from gpa.data.figures import figure_split
from gpa.data.figures.drawing import Outfit, draw_figure
from gpa.data.poses.pose import make_pose

SIZE = 900, 500
OWN, OTHER = (photo.pose for photo in figure_split("test", (380, 440)).photos[:2])
OWN, OTHER = (make_pose(x[:, :2] + (60, 30)) for x in (OWN, OTHER))
OUTFITS = [Outfit.random(np.random.default_rng([n, 0])) for n in range(4)]

STANDING = make_pose(
    [(200, 64), (200, 100), (158, 104), (142, 150), (134, 194), (242, 104), (258, 150), (266, 194), (178, 200),
     (174, 256), (172, 310), (222, 200), (226, 256), (228, 310), (190, 58), (210, 58), (176, 62), (224, 62)]
)  # fmt: skip
CHANGES = {
    "an arm raised": {6: (282, 78), 7: (286, 34)},
    "a hand on the hip": {3: (122, 138), 4: (154, 170)},
    "an arm across the chest": {6: (250, 152), 7: (208, 140)},
    "a wider stance": {9: (156, 251), 10: (136, 301), 12: (244, 251), 13: (264, 301)},
}


def changed(name):
    pose = STANDING.copy()
    pose[list(CHANGES[name]), :2] = list(CHANGES[name].values())
    return pose


def drawing(pose, outfit=OUTFITS[1], size=(400, 350)):
    return np.asarray(draw_figure(outfit, pose[:, :2], size))


def wrong_share(result, truth):
    """The share of the true figure's area by which the result differs, without the edges' last pixel."""
    return binary_erosion(abs(np.asarray(result, int) - truth).max(2) > 60).sum() / (truth < 250).any(2).sum()
