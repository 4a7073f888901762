"""Distances between images. The features of a sample's output and target are computed once, for all the terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.losses.sample import Sample


class Seen(NamedTuple):
    """An image, and its features at each stage of a network, finest first, of unit length at each pixel."""

    image: Tensor
    unit: Sequence[Tensor]


class Distance(nn.Module):
    """A distance (B,) between two batches of images: in a frozen network's features, and in pixels.

    This class has no network, and so is the pyramid alone: the absolute error, summed over four scales. A network
    gives no pull towards a match that is several pixels away, so the pyramid is added to it with the weight `pixels`.
    On the affine task, whose truth can be met exactly and so rewards no blur, that weight is `pixels_on_affine`.

    With `jitter`, both images of a sample shift by up to that many pixels before the network, differently at each step.
    Otherwise the generator learns a pattern that suits the fixed grid of the network's strides.
    """

    channels: Sequence[int] = ()  # of each stage
    pixels = pixels_on_affine = 1.0
    jitter = 0

    def stages(self, image: Tensor) -> Sequence[Tensor]:
        return ()

    def in_features(self, drawn: Seen, truth: Seen) -> Tensor | float:
        return 0.0

    def between(self, drawn: Seen, truth: Seen, affine: bool = False) -> Tensor:
        error = drawn.image - truth.image
        pyramid = sum((mean_abs(F.avg_pool2d(error, side)) for side in (2, 4, 8)), mean_abs(error))
        weight = self.pixels_on_affine if affine else self.pixels
        return weight * pyramid + self.in_features(drawn, truth)

    def forward(self, image: Tensor, truth: Tensor) -> Tensor:
        return self.between(self._see(image), self._see(truth))

    def look_at(self, sample: Sample) -> tuple[Seen, Seen]:
        """The sample's output and its target."""
        if self not in sample.shared:
            step, shifts = sample.step, 2 * self.jitter or 1
            x, y = step % shifts - self.jitter, (3 * step + step // 8) % shifts - self.jitter
            sample.shared[self] = self._see(sample.output, x, y), self._see(sample.target, x, y)
        return sample.shared[self]

    def train(self, mode: bool = True) -> "Distance":
        """Always in eval mode: dropout and batch statistics have no place in a distance."""
        return super().train(False)

    def _see(self, image: Tensor, x: int = 0, y: int = 0) -> Seen:
        stages = self.stages(F.pad(image, (x, -x, y, -y), mode="replicate") if x or y else image)
        return Seen(image, [_unit(stage) for stage in stages])


def mean_abs(x: Tensor) -> Tensor:
    return x.abs().mean((1, 2, 3), keepdim=True).flatten()


def _unit(x: Tensor) -> Tensor:
    return _UnitLength.apply(x)[0]


class _UnitLength(torch.autograd.Function):
    """`F.normalize` over the channels, and the lengths that it takes, in a third of the passes over the features."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> tuple[Tensor, Tensor]:
        wide = torch.float32 if x.element_size() < 4 else x.dtype
        length = torch.linalg.vector_norm(x, dim=1, keepdim=True, dtype=wide).clamp(min=1e-10)
        ctx.save_for_backward(unit := x / length, length)
        return unit, length

    @staticmethod
    def backward(ctx: Any, d_unit: Tensor, d_length: Tensor) -> Tensor:
        unit, length = ctx.saved_tensors
        d_unit = d_unit.contiguous(memory_format=torch.channels_last)  # as the features are; mse_loss drops it
        along = (d_unit * unit).sum(1, keepdim=True).addcmul(d_length, length, value=-1)
        return torch.addcmul(d_unit, unit, along, value=-1).div_(length)


class UsesDistance(nn.Module):
    """A term that holds the run's `distance`. That network is pretrained and frozen, so checkpoints leave it out."""

    def __init__(self, distance: Any) -> None:
        super().__init__()
        self.distance = distance
        self.register_state_dict_post_hook(_without_distance)


def _without_distance(module: nn.Module, state: dict[str, Tensor], prefix: str, _: Any) -> None:
    for name in [name for name in state if name.startswith(f"{prefix}distance.")]:
        del state[name]
