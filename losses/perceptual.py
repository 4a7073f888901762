"""The perceptual term, and the distances that it can use. A distance maps two batches of images to (B,)."""

from pathlib import Path
from typing import Any, Literal

import torch.nn.functional as F
from torch import Tensor, nn

from gpa.losses.sample import Sample
from gpa.pretrained import lpips_network, resnet_stages

PerceptualKind = Literal["vgg", "resnet18", "pyramid"]


class Perceptual(nn.Module):
    """The paired term of the paper's equation 2: the `distance` between G(M1, B1, B2) and M2."""

    task = "pairs"

    def __init__(self, distance: nn.Module) -> None:
        super().__init__()
        self.distance = distance
        self.register_state_dict_post_hook(_without_distance)

    def forward(self, sample: Sample) -> Tensor:
        return self.distance(sample.output, sample.target)


def _without_distance(module: nn.Module, state: dict[str, Tensor], prefix: str, _: Any) -> None:
    """Keep the distance's network out of checkpoints: it is pretrained and frozen."""
    for name in [name for name in state if name.startswith(f"{prefix}distance.")]:
        del state[name]


def perceptual_distance(kind: PerceptualKind, weights: Path | None, option: str = "perceptual.weights") -> nn.Module:
    if kind == "vgg":
        return LpipsDistance("vgg", weights, option)
    return ResNetDistance(weights, option) if kind == "resnet18" else PyramidDistance()


class PyramidDistance(nn.Module):
    """The absolute pixel error, summed over four scales. It needs no weights."""

    def forward(self, image: Tensor, truth: Tensor) -> Tensor:
        error = image - truth
        return sum((_mean_abs(F.avg_pool2d(error, side)) for side in (2, 4, 8)), _mean_abs(error))


class _FrozenDistance(nn.Module):
    def train(self, mode: bool = True) -> "_FrozenDistance":
        """Always in eval mode: dropout and batch statistics have no place in a distance."""
        return super().train(False)


class LpipsDistance(_FrozenDistance):
    """LPIPS (Zhang et al., arXiv 1801.03924), with the `lpips` package's network and channel weights.

    That package's own forward pass has a NaN gradient where a feature vector is zero, and trusts its input's range.
    Here the network sees the image clamped to [−1, 1], and what lies outside is added as an absolute error.
    """

    def __init__(self, backbone: Literal["vgg", "alex"], weights: Path | None, option: str) -> None:
        super().__init__()
        self.lpips = lpips_network(backbone, weights, option)

    def forward(self, image: Tensor, truth: Tensor) -> Tensor:
        inside = image.clamp(-1, 1)
        stages = zip(*(self.lpips.net(self.lpips.scaling_layer(x)) for x in (inside, truth.clamp(-1, 1))), strict=True)
        weighted = (weigh(_unit_difference(*stage)) for weigh, stage in zip(self.lpips.lins, stages, strict=True))
        return sum((x.float().mean((1, 2, 3)) for x in weighted), _mean_abs(image - inside))


class ResNetDistance(_FrozenDistance):
    """LPIPS's form on ResNet-18's five stages with equal weights, plus the pyramid distance.

    The pixel term holds the colours: unit-normalised features hardly see them, and the network's first layer has a
    stride, which leaves checkerboards unpunished.
    """

    def __init__(self, weights: Path | None, option: str) -> None:
        super().__init__()
        self.network, self.pixels = resnet_stages(18, weights, option), PyramidDistance()

    def forward(self, image: Tensor, truth: Tensor) -> Tensor:
        stages = zip(*(self.network(x) for x in (image, truth)), strict=True)
        return sum((_unit_difference(*stage).sum(1).mean((1, 2)) for stage in stages), self.pixels(image, truth))


def _unit_difference(a: Tensor, b: Tensor) -> Tensor:
    return (F.normalize(a.float(), eps=1e-10) - F.normalize(b.float(), eps=1e-10)).square()


def _mean_abs(x: Tensor) -> Tensor:
    return x.abs().mean((1, 2, 3))
