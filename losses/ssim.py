"""The SSIM term, which rewards edges as strong as the target's."""

import torch
from torch import Tensor, nn

from gpa.losses.sample import Sample
from gpa.models import Architecture
from gpa.models.geometry.bones import Skeleton
from gpa.models.geometry.pose_map import rescaled
from gpa.models.ops import blur, downsample

_GAIN = 2.0  # so that a weight of 1 suits a perceptual term of weight 1
_DARK, _FLAT = (0.01 * 2) ** 2, (0.03 * 2) ** 2  # SSIM's two constants, for values from 0 to 2
_ON_FIGURE = 4.0  # how much more the figure counts


class SsimLoss(nn.Module):
    """1 − SSIM (Wang et al., 2004) with the full range of values, mostly on the figure: two poses cannot tell the rest.

    Where the output's edges follow the target's, it is least when they are as strong.
    """

    task = "pairs"

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.skeleton = Skeleton((architecture.width // 2, architecture.height // 2))

    def forward(self, sample: Sample) -> Tensor:
        x, y = sample.output.float() + 1, sample.target + 1
        moments = torch.cat([x, y, x * x + y * y, x * y], 1)
        if not (moments.is_cpu or moments.is_mps):
            moments = moments.double()  # the variances below cancel, and a GPU may round float32 convolutions to TF32
        moments = downsample(blur(blur(moments, 2), 1)).float()  # a window of σ = 1.5
        mean_x, mean_y, squares, product = moments.contiguous().chunk(4, 1)
        means, both = mean_x.square() + mean_y.square(), mean_x * mean_y
        similarity = (2 * both + _DARK) / (means + _DARK) * (2 * (product - both) + _FLAT) / (squares - means + _FLAT)
        figure = self.skeleton.silhouettes(rescaled(sample.target_pose, 0.5)).amax(1)
        return _GAIN * ((1 - similarity).mean(1) * (1 + _ON_FIGURE * figure.clamp(max=1))).mean((1, 2))
