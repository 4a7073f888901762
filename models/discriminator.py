"""Judges an image together with the pose that it should show."""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.data.maps import Maps
from gpa.models.architecture import Architecture
from gpa.models.layers import Linear
from gpa.models.unet import Encoder


class Discriminator(nn.Module):
    """The generator's encoder, then two linear layers. Returns one logit for each image; positive means real.

    `heatmap_gain` takes the place of the generator's. As strong as those, 18 heatmaps drown the 3 channels of colour.
    The image's finest detail is added to it `detail_gain` times. Its first layers could learn that filter, but from so
    small a batch they take long to notice blur.
    """

    def __init__(
        self,
        architecture: Architecture,
        minibatch_std: bool = False,
        heatmap_gain: float | None = None,
        detail_gain: float = 0.0,
    ) -> None:
        super().__init__()
        self.architecture = replace(architecture, heatmap_gain=heatmap_gain or architecture.heatmap_gain)
        self.minibatch_std, self.detail_gain = minibatch_std, detail_gain
        channels = architecture.channels
        positions = math.prod(math.ceil(side / 2 ** len(channels)) for side in architecture.size)
        self.encoder = Encoder(3 + architecture.pose_channels, channels)
        self.hidden = Linear((channels[-1] + minibatch_std) * positions, channels[-1], activate=True)
        self.logit = Linear(channels[-1], 1)

    def forward(self, image: Tensor, pose: Tensor, *maps: Maps) -> Tensor:
        if self.detail_gain:
            image = image + self.detail_gain * (image - F.avg_pool2d(image, 3, 1, 1, count_include_pad=False))
        x = self.encoder(torch.cat([image, self.architecture.pose_input(pose, *maps)], 1))[-1]
        x = F.avg_pool2d(x, 2, ceil_mode=True)  # to the 4 × 4 at which StyleGAN2 flattens
        if self.minibatch_std:
            spread = (x.float().var(0, correction=0) + 1e-8).sqrt().mean()
            x = torch.cat([x, spread.to(x.dtype).expand_as(x[:, :1])], 1)
        return self.logit(self.hidden(x.permute(0, 2, 3, 1).flatten(1)))[:, 0].to(image.dtype)
