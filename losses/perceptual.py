"""The perceptual and the self-supervised term, and the pretrained networks in which they can measure a distance."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from gpa.losses.features import Distance, Seen, UsesDistance, mean_abs
from gpa.losses.sample import Sample
from gpa.pretrained import lpips_network, resnet_stages

PerceptualKind = Literal["vgg", "resnet18", "pyramid"]


class Perceptual(UsesDistance):
    """The paired term of the paper's equation 2: the `distance` between G(M1, B1, B2) and M2."""

    task = "pairs"

    def forward(self, sample: Sample) -> Tensor:
        return self.distance.between(*self.distance.look_at(sample), affine=sample.affine is not None)


class SelfSupervised(Perceptual):
    """The self-supervised term of equation 2: the `distance` between G(M, B, τ(B)) and τ(M), for an affine τ."""

    task = "affine"


def perceptual_distance(
    kind: PerceptualKind, weights: Path | None, option: str = "perceptual.weights", stages: int = 5
) -> Distance:
    """The distance of that kind, on the first `stages` of its network."""
    if kind == "pyramid":
        return Distance()
    return LpipsDistance("vgg", weights, option, stages) if kind == "vgg" else ResNetDistance(weights, option, stages)


class LpipsDistance(Distance):
    """LPIPS (Zhang et al., arXiv 1801.03924), with the `lpips` package's network and channel weights.

    That package's own forward pass has a NaN gradient where a feature vector is zero, and trusts its input's range.
    Here the network sees the image clamped to [−1, 1], and what lies outside is added as an absolute error.
    """

    pixels = pixels_on_affine = 0.0

    def __init__(self, backbone: Literal["vgg", "alex"], weights: Path | None, option: str, stages: int = 5) -> None:
        super().__init__()
        self.lpips = lpips_network(backbone, weights, option)
        self.channels = self.lpips.chns[:stages]

    def stages(self, image: Tensor) -> Sequence[Tensor]:
        features = [self.lpips.scaling_layer(image.clamp(-1, 1))]
        for stage in islice(self.lpips.net.children(), len(self.channels)):
            features.append(stage(features[-1]))
        return features[1:]

    def in_features(self, drawn: Seen, truth: Seen) -> Tensor:
        weights = torch.cat([layer.model[-1].weight for layer in self.lpips.lins[: len(self.channels)]], 1)
        outside = mean_abs(drawn.image - drawn.image.clamp(-1, 1))
        return (_squared_errors(drawn, truth) * weights.flatten()).sum(1) + outside


class ResNetDistance(Distance):
    """LPIPS's form on ResNet-18's five stages with equal weights, plus the pyramid distance.

    The pixel term holds the colours: unit-normalised features hardly see them, and the network's first layer has a
    stride, which leaves checkerboards unpunished.
    """

    def __init__(self, weights: Path | None, option: str, stages: int = 5) -> None:
        super().__init__()
        self.network = resnet_stages(18, weights, option, stages)
        self.channels = (64, 64, 128, 256, 512)[:stages]

    def stages(self, image: Tensor) -> Sequence[Tensor]:
        return self.network(image)

    def in_features(self, drawn: Seen, truth: Seen) -> Tensor:
        return _squared_errors(drawn, truth).sum(1)


def _squared_errors(drawn: Seen, truth: Seen) -> Tensor:
    """The mean squared error in each channel of each stage, (B, channels of all stages)."""
    errors = (F.mse_loss(a, b, reduction="none") for a, b in zip(drawn.unit, truth.unit, strict=True))
    return torch.cat([x.mean((2, 3), keepdim=True) for x in errors], 1).flatten(1)
