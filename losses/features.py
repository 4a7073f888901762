"""A frozen network's features of a sample's output and target. They are computed once, for all the terms."""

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


class FeatureDistance(nn.Module):
    """A distance between images in a pretrained network's features. `channels` has each stage's width.

    With `jitter`, both images of a sample shift by up to that many pixels, differently at each step. Otherwise the
    generator learns a pattern that suits the fixed grid of the network's strides.
    """

    channels: Sequence[int]
    jitter = 0

    def stages(self, image: Tensor) -> Sequence[Tensor]:
        raise NotImplementedError

    def between(self, drawn: Seen, truth: Seen) -> Tensor:
        raise NotImplementedError

    def forward(self, image: Tensor, truth: Tensor) -> Tensor:
        return self.between(self._see(image), self._see(truth))

    def look_at(self, sample: Sample) -> tuple[Seen, Seen]:
        """The sample's output and its target."""
        if self not in sample.shared:
            y, x = (n % (2 * self.jitter or 1) - self.jitter for n in (3 * sample.step + sample.step // 8, sample.step))
            sample.shared[self] = self._see(sample.output, x, y), self._see(sample.target, x, y)
        return sample.shared[self]

    def train(self, mode: bool = True) -> "FeatureDistance":
        """Always in eval mode: dropout and batch statistics have no place in a distance."""
        return super().train(False)

    def _see(self, image: Tensor, x: int = 0, y: int = 0) -> Seen:
        stages = self.stages(F.pad(image, (x, -x, y, -y), mode="replicate") if x or y else image)
        return Seen(image, [_unit(stage.float()) for stage in stages])


def _unit(x: Tensor) -> Tensor:
    return _UnitRows.apply(x.permute(0, 2, 3, 1))[0].permute(0, 3, 1, 2)


class _UnitRows(torch.autograd.Function):
    """`F.normalize` over the last axis, and the factors that it takes, in a third of the passes over the features."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> tuple[Tensor, Tensor]:
        factor = 1 / torch.linalg.vector_norm(rows, dim=-1, keepdim=True).clamp(min=1e-10)
        ctx.save_for_backward(unit := rows * factor, factor)
        return unit, factor

    @staticmethod
    def backward(ctx: Any, d_unit: Tensor, d_factor: Tensor) -> Tensor:
        unit, factor = ctx.saved_tensors
        along = torch.linalg.vecdot(d_unit, unit)[..., None] + d_factor * factor
        return torch.addcmul(d_unit, unit, along, value=-1).mul_(factor)


class UsesDistance(nn.Module):
    """A term that holds the run's `distance`. That network is pretrained and frozen, so checkpoints leave it out."""

    def __init__(self, distance: Any) -> None:
        super().__init__()
        self.distance = distance
        self.register_state_dict_post_hook(_without_distance)


def _without_distance(module: nn.Module, state: dict[str, Tensor], prefix: str, _: Any) -> None:
    for name in [name for name in state if name.startswith(f"{prefix}distance.")]:
        del state[name]
