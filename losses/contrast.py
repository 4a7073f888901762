"""Two terms against washed-out pictures. An absolute error is least for the flat median of the likely ones."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.losses.sample import Sample

_TONE_GAIN, _STRUCTURE_GAIN = 5.0, 3.0  # so that a weight of 1 suits a perceptual term of weight 1
_FLAT = (0.03 * 2) ** 2  # the variance below which a window counts as flat, for values in [−1, 1]
_MOST_PIXELS = 2**14  # that are sorted


class Tone(nn.Module):
    """The Wasserstein distance between the histograms of each channel, about their means.

    The output should have the target's shadows and highlights, wherever they lie and whatever the camera's exposure.
    """

    task = "pairs"

    def forward(self, sample: Sample) -> Tensor:
        step = max(1, int((sample.target[0, 0].numel() / _MOST_PIXELS) ** 0.5))
        drawn, truth = (
            x[..., ::step, ::step].float().flatten(2).sort(2).values for x in (sample.output, sample.target)
        )
        return _TONE_GAIN * ((drawn - truth).var(2, correction=0).mean(1) + 1e-6).sqrt()


class Structure(nn.Module):
    """1 − SSIM's factor for contrast and structure (Wang et al., 2004), in box windows of 8 px at every fourth pixel.

    Where the output's edges follow the target's, it is least when they are as strong.
    """

    task = "pairs"

    def forward(self, sample: Sample) -> Tensor:
        x, y = sample.output.float().contiguous(), sample.target.contiguous()
        moments = F.avg_pool2d(F.avg_pool2d(torch.cat([x, y, x * x + y * y, x * y], 1), 4), 2, 1)
        mean_x, mean_y, squares, product = moments.chunk(4, 1)
        variances, covariance = squares - mean_x.square() - mean_y.square(), product - mean_x * mean_y
        return _STRUCTURE_GAIN * (1 - ((2 * covariance + _FLAT) / (variances + _FLAT)).mean((1, 2, 3)))
