"""Two terms against washed-out pictures. An absolute error is least for the flat median of the likely ones."""

import torch
from torch import Tensor, nn

from gpa.losses.sample import Sample
from gpa.models import Architecture
from gpa.models.guide.pose_map import PoseMap
from gpa.models.resampling import blur, downsample

_TONE_GAIN, _STRUCTURE_GAIN = 5.0, 2.0  # so that a weight of 1 suits a perceptual term of weight 1
_DARK, _FLAT = (0.01 * 2) ** 2, (0.03 * 2) ** 2  # SSIM's two constants, for values from 0 to 2
_ON_FIGURE = 4.0  # how much more the figure counts
_FEWEST_PIXELS = 2**11  # that are sorted


class Tone(nn.Module):
    """The Wasserstein distance between the histograms of each channel, about their means.

    The output should have the target's shadows and highlights, wherever they lie and whatever the camera's exposure.
    """

    task = "pairs"

    def forward(self, sample: Sample) -> Tensor:
        gap = max(1, int((sample.target[0, 0].numel() / _FEWEST_PIXELS) ** 0.5))
        top, left = divmod(sample.step % gap**2, gap)  # each pixel has its turn, or the output would show the lattice
        drawn, truth = (
            x[..., top::gap, left::gap].float().flatten(2).sort(2).values for x in (sample.output, sample.target)
        )
        return _TONE_GAIN * ((drawn - truth).var(2, correction=0).mean(1) + 1e-6).sqrt()


class Structure(nn.Module):
    """1 − SSIM (Wang et al., 2004) with the full range of values, mostly on the figure: two poses cannot tell the rest.

    Where the output's edges follow the target's, it is least when they are as strong.
    """

    task = "pairs"

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.pose_map = PoseMap((architecture.width // 2, architecture.height // 2))

    def forward(self, sample: Sample) -> Tensor:
        x, y = sample.output.float() + 1, sample.target + 1
        moments = downsample(blur(blur(torch.cat([x, y, x * x + y * y, x * y], 1), 2), 1))  # a window of σ = 1.5
        mean_x, mean_y, squares, product = moments.contiguous().chunk(4, 1)
        means, both = mean_x.square() + mean_y.square(), mean_x * mean_y
        similarity = (2 * both + _DARK) / (means + _DARK) * (2 * (product - both) + _FLAT) / (squares - means + _FLAT)
        pose = sample.target_pose
        figure = self.pose_map.silhouettes(torch.cat([pose[..., :2] / 2 - 0.25, pose[..., 2:]], 2)).amax(1)
        return _STRUCTURE_GAIN * ((1 - similarity).mean(1) * (1 + _ON_FIGURE * figure.clamp(max=1))).mean((1, 2))
