"""Where each cell of a re-posed figure lies in the photo, as far as the two poses and the person's mask tell."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from gpa.data.poses.pose import OTHER_SIDE, Pose
from gpa.inference.photo.lattice import blurred, each_bones_gap, ramp, sample, torso_length
from gpa.models.geometry.pose_map import PoseMap

_ROUND_TRIP = 0.1, 0.2  # torso lengths by which the way there and back may miss, and must not
_ARMS, _LEGS = [3, 4, 6, 7], ([8, 9, 10], [11, 12, 13])  # joints
_ARM_BONES, _LEG_BONES = [2, 3, 4, 5], ([6, 7], [8, 9])


class Match(NamedTuple):
    """The map between two poses of a figure, on a lattice."""

    there: np.ndarray  # (h, w, 2): where each cell of the new figure lay in the old one
    back: np.ndarray  # the reverse
    shown: np.ndarray  # (h, w): whether it showed there
    crossed: np.ndarray  # (h, w): 1 where limbs meet, which the model's own guide cannot tell apart


def match(before: Pose, after: Pose, mask: np.ndarray) -> Match:
    """The map from the figure `after` to the figure `before`, which has this `mask`."""
    pose_map = PoseMap(size := (mask.shape[1], mask.shape[0]))
    centre, poses = (np.array(size, np.float32) - 1) / 2, torch.tensor(np.stack([before, after]))
    # A leg that both lack is where each would guess it, and not a mirror image of the other leg.
    guessed = (poses[..., 2] == 0).all(0) & (poses[:, OTHER_SIDE, 2] > 0).all(0)
    guessed &= torch.isin(torch.arange(len(before)), torch.tensor(_LEGS))
    completed = F.pad(pose_map.skeleton(poses).points[:, :18] + torch.tensor(centre), (0, 1), value=1)
    poses[:, guessed] = completed[:, guessed]

    def places(pair: torch.Tensor) -> np.ndarray:
        return np.ascontiguousarray(pose_map(pair[:1], pair[1:]).position[0].permute(1, 2, 0).numpy() + centre)

    there, back = places(poses), places(poses.flip(0))
    # A cell that does not come back to where it started belongs to another limb, or lay hidden behind one.
    miss = np.linalg.norm(sample(back, there) - np.moveaxis(np.indices(mask.shape)[::-1], 0, 2), axis=2)
    shown = ramp(blurred(miss / torso_length(after), 0.7), _ROUND_TRIP[1], _ROUND_TRIP[0])

    # Where limbs meet or cross, one map for all blends them into the gap between. There, try one leg alone.
    gaps, new_gaps = each_bones_gap(before, size), each_bones_gap(after, size)
    on_arm, crossed = new_gaps[_ARM_BONES].min(0) < -0.03, np.zeros(mask.shape, bool)
    for side in (0, 1):
        alone = poses.clone()
        alone[:, _ARMS], alone[:, _LEGS[1 - side][1:]] = 0, poses[:, _LEGS[side][1:]]
        own = gaps[[0, *_LEG_BONES[side]]].min(0)
        belongs = (own < gaps[_LEG_BONES[1 - side]].min(0) + 0.1) & (gaps[_ARM_BONES].min(0) > np.maximum(own, 0))
        other = places(alone)
        on_leg = new_gaps[_LEG_BONES[side]].min(0) < np.minimum(0, new_gaps[0] - 0.3)
        blended = on_leg & (np.linalg.norm(other - there, axis=2) > _ROUND_TRIP[0] / 2 * torso_length(before))
        better = (sample(mask * belongs, other) > 0.5) & (blended | (shown * sample(mask, there) < 0.5)) & ~on_arm
        there[better], shown[better], crossed[better] = other[better], 1, True
    return Match(there, back, shown, ramp(blurred(crossed, 2.5), 0.05, 0.4))
