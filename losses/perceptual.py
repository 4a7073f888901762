"""The perceptual term, and the distances that it can use. A distance maps two batches of images to (B,)."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import torch.nn.functional as F
from torch import Tensor, nn

from gpa.attention.tensors import to_rows
from gpa.losses.features import FeatureDistance, Seen, UsesDistance
from gpa.losses.sample import Sample
from gpa.pretrained import lpips_network, resnet_stages

PerceptualKind = Literal["vgg", "resnet18", "pyramid"]


class Perceptual(UsesDistance):
    """The paired term of the paper's equation 2: the `distance` between G(M1, B1, B2) and M2."""

    task = "pairs"

    def forward(self, sample: Sample) -> Tensor:
        if isinstance(self.distance, FeatureDistance):
            return self.distance.between(*self.distance.look_at(sample))
        return self.distance(sample.output, sample.target)


def perceptual_distance(
    kind: PerceptualKind, weights: Path | None, option: str = "perceptual.weights", jitter: int = 0, stages: int = 5
) -> nn.Module:
    if kind == "pyramid":
        return PyramidDistance()
    distance = LpipsDistance("vgg", weights, option) if kind == "vgg" else ResNetDistance(weights, option, stages)
    distance.jitter = jitter
    return distance


class PyramidDistance(nn.Module):
    """The absolute pixel error, summed over four scales. It needs no weights."""

    def forward(self, image: Tensor, truth: Tensor) -> Tensor:
        error = image - truth
        return sum((_mean_abs(F.avg_pool2d(error, side)) for side in (2, 4, 8)), _mean_abs(error))


class LpipsDistance(FeatureDistance):
    """LPIPS (Zhang et al., arXiv 1801.03924), with the `lpips` package's network and channel weights.

    That package's own forward pass has a NaN gradient where a feature vector is zero, and trusts its input's range.
    Here the network sees the image clamped to [−1, 1], and what lies outside is added as an absolute error.
    """

    def __init__(self, backbone: Literal["vgg", "alex"], weights: Path | None, option: str) -> None:
        super().__init__()
        self.lpips = lpips_network(backbone, weights, option)
        self.channels = self.lpips.chns

    def stages(self, image: Tensor) -> Sequence[Tensor]:
        return self.lpips.net(self.lpips.scaling_layer(image.clamp(-1, 1)))

    def between(self, drawn: Seen, truth: Seen) -> Tensor:
        weighted = (
            weigh((a - b).square()) for weigh, a, b in zip(self.lpips.lins, drawn.unit, truth.unit, strict=True)
        )
        return sum((x.float().mean((1, 2, 3)) for x in weighted), _mean_abs(drawn.image - drawn.image.clamp(-1, 1)))


class ResNetDistance(FeatureDistance):
    """LPIPS's form on ResNet-18's five stages with equal weights, plus the pyramid distance.

    The pixel term holds the colours: unit-normalised features hardly see them, and the network's first layer has a
    stride, which leaves checkerboards unpunished.
    """

    def __init__(self, weights: Path | None, option: str, stages: int = 5) -> None:
        super().__init__()
        self.network, self.pixels = resnet_stages(18, weights, option, stages), PyramidDistance()
        self.channels = (64, 64, 128, 256, 512)[:stages]

    def stages(self, image: Tensor) -> Sequence[Tensor]:
        return self.network(image)

    def between(self, drawn: Seen, truth: Seen) -> Tensor:
        errors = (
            F.mse_loss(to_rows(a), to_rows(b), reduction="none").sum(2).mean(1)
            for a, b in zip(drawn.unit, truth.unit, strict=True)
        )
        return sum(errors, self.pixels(drawn.image, truth.image))


def _mean_abs(x: Tensor) -> Tensor:
    return x.abs().mean((1, 2, 3))
