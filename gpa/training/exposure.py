"""Gives a training pair's sources the target's exposure. An aligned loss could only teach the average one."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.data.canvas import Size
from gpa.models.geometry.bones import Skeleton
from gpa.models.geometry.pose_map import rescaled
from gpa.models.ops.constants import per_pixel

_GAINS = 0.6, 1.6  # beyond these, the two photos more likely differ in what they show
_HEIGHT = 32  # pixels, at which the means are taken


class MatchedExposure(nn.Module):
    """Scales each colour channel by the ratio of the two figures' means, to the power `share`."""

    def __init__(self, size: Size, share: float) -> None:
        super().__init__()
        self.share, self.gap = share, max(1, size[1] // _HEIGHT)
        self.skeleton = Skeleton((size[0] // self.gap, size[1] // self.gap))

    def forward(self, sources: Tensor, poses: Tensor, target: Tensor, target_pose: Tensor) -> Tensor:
        """Sources (B, S, 3, H, W) with their poses, under the exposure of the target (B, 3, H, W)."""
        images, poses = torch.cat([sources, target[:, None]], 1), torch.cat([poses, target_pose[:, None]], 1)
        body = self.skeleton(rescaled(poses.flatten(0, 1), 1 / self.gap))
        figure = ((self.skeleton.surroundings(body).gap == 0) * per_pixel(body.bones.seen)).amax(1, keepdim=True) + 1e-6
        light = F.avg_pool2d(images.flatten(0, 1), self.gap) + 1.01
        means = ((light * figure).sum((2, 3)) / figure.sum((2, 3))).unflatten(0, images.shape[:2])
        gains = (means[:, -1:] / means[:, :-1]).pow(self.share).clamp(*_GAINS)
        return ((sources + 1) * gains[..., None, None] - 1).clamp(max=1)
