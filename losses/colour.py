"""The colour term: the attention reconstruction loss of NTED (Ren et al., arXiv 2204.06160)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.losses.sample import Sample


class Colour(nn.Module):
    """The absolute error of the colours that each level's attention fetches, averaged over the levels.

    It needs no known correspondence, so it teaches on real pairs too.
    """

    task = "drawn"
    needs_tracking = True

    def forward(self, sample: Sample) -> Tensor:
        height = sample.target.shape[2]
        errors = (x.colours - F.avg_pool2d(sample.target, height // x.colours.shape[2]) for x in sample.copied)
        return torch.stack([x.abs().mean((1, 2, 3)) for x in errors]).mean(0)
