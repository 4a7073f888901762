"""Which part of a figure is its top and which its bottom, and what colours it wears. Lengths are in torso lengths."""

from typing import Literal

import numpy as np
import torch
from skimage.color import rgb2lab

from gpa.data.canvas import Size
from gpa.data.poses.pose import Pose
from gpa.models.geometry.bones import Skeleton

Garment = Literal["top", "bottom"]
_ARMS, _FOREARMS, _LEGS, _SHINS = [2, 3, 4, 5], [3, 5], [6, 7, 8, 9], [7, 9]  # among the skeleton's bones
_COLLAR, _HEM = -0.08, 1.0  # down the torso from the neck
_LOOSE = 0.3  # how far beyond a limb its garment may hang
_OTHER_COLOUR = 30.0  # in CIELAB units; light and shade move a garment's mean colour by less
_SKIN_SPREAD = 14.0  # of 255


def garment_regions(pose: Pose, size: Size) -> dict[Garment, np.ndarray]:
    """Soft masks (H, W) of where each garment can lie. The head, the hands and the feet belong to neither."""
    skeleton = Skeleton(size)
    body = skeleton(torch.tensor(pose)[None])
    around, unit = skeleton.surroundings(body), float(body.unit)
    gap = (around.gap + 9 * (1 - body.bones.present[..., None, None]))[0].numpy()
    down = ((around.along + around.beyond)[0] / body.bones.length[0, :, None, None]).numpy()  # along each bone, to 1
    across = around.across[0, 0].abs().numpy() / unit

    def below(x: np.ndarray, limit: float | np.ndarray) -> np.ndarray:
        return np.clip((limit - x) * unit + 0.5, 0, 1)  # over one pixel

    def ends(bones: list[int]) -> np.ndarray:
        return (below(gap[bones], 0.15) * below(-down[bones] / 2, -0.42)).max(0)

    arm, leg = gap[_ARMS].min(0), gap[_LEGS].min(0)
    on_arm, head = below(arm, 0.03), below(down[0], _COLLAR) * below(across, 0.36) * below(gap[1], arm + 0.1)
    on_torso = below(down[0], _HEM) * below(across, 0.45)
    # Beside the torso, a pixel goes with the nearest limb.
    lower = (1 - on_torso) * below(leg, np.minimum(arm, np.where(down[0] < _HEM, gap[0], 9)))
    top = np.maximum(on_arm, (1 - lower) * (1 - head) * below(np.minimum(arm, gap[0]), _LOOSE))
    bottom = (1 - on_arm) * lower * below(leg, _LOOSE)
    return {"top": top * (1 - ends(_FOREARMS)), "bottom": bottom * (1 - ends(_SHINS))}


def skin_colour(pixels: np.ndarray, pose: Pose) -> np.ndarray | None:
    """The median colour around the nose, if the face shows."""
    (x, y, seen), reach = pose[0], 0.25 * np.linalg.norm(pose[0, :2] - pose[1, :2])
    rows, columns = np.indices(pixels.shape[:2])
    near = np.hypot(columns - x, rows - y) <= max(1.0, reach)
    return np.median(pixels[near], 0) if seen and pose[1, 2] and near.any() else None


def skin_change(drawn: np.ndarray, pose: Pose, own: np.ndarray | None, wanted: np.ndarray | None) -> np.ndarray:
    """What to add to a drawn figure (H, W, 3) so that bare limbs of the colour `own` get the colour `wanted`."""
    if own is None or wanted is None:
        return np.zeros_like(drawn)
    skeleton = Skeleton((drawn.shape[1], drawn.shape[0]))
    limbs = skeleton.surroundings(skeleton(torch.tensor(pose)[None])).gap[0, _ARMS + _LEGS].amin(0).numpy() < 0.05
    bare = np.exp(-((np.square(drawn - own).mean(2) / (2 * _SKIN_SPREAD) ** 2) ** 2)) * limbs
    return (bare[..., None] * (wanted - own)).astype(np.float32)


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
