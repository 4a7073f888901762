"""Finds out where any attention layer looks, and how much of phase 1's attention GPA's relevant keys capture."""

import inspect
import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.attention.grid import GridAttention
from gpa.attention.inputs import split_heads
from gpa.attention.tensors import without_autocast
from gpa.attention.torch_backend import cell_scores

_MOST_BLOCKS = 16  # along the keys' longer side, for counting those in use


@contextmanager
def recording(layers: Iterable[nn.Module]) -> Iterator[list[tuple[nn.Module, Tensor, Tensor, Tensor]]]:
    """Yields a list that gains the layer, q, k and v of each call to one of these layers."""
    calls: list[Any] = []

    def record(layer: nn.Module, args: Any, kwargs: Any) -> None:
        calls.append((layer, *inspect.signature(layer.forward).bind(*args, **kwargs).args[:3]))

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(record, with_kwargs=True))
        yield calls


@dataclass(frozen=True)
class Probe:
    """A layer with the queries (B, C, H, W), keys (B, C, Hk, Wk) and values (B, Cv, Hk, Wk) that it was given.

    An attention's output is a weighted mean of its values, so other values show the weights. Heads are averaged.
    """

    layer: nn.Module
    q: Tensor
    k: Tensor
    v: Tensor

    @torch.no_grad()
    def fetch(self, values: Tensor) -> Tensor:
        """What each query would get, (B, F, H, W), of the values (F, Hk, Wk). The layer sees its usual width."""
        heads = getattr(self.layer, "heads", 1)
        width, parts = self.v.shape[1] // heads, []
        for part in values.split(width):
            padded = F.pad(part, (0, 0, 0, 0, 0, width - len(part))).repeat(heads, 1, 1).expand(len(self.q), -1, -1, -1)
            out = self.layer(self.q, self.k, padded.to(self.q.dtype))
            parts.append(out.unflatten(1, (heads, width)).mean(1)[:, : len(part)])
        return torch.cat(parts, 1)

    def position_and_width(self) -> tuple[Tensor, Tensor]:
        """The weights' mean x and y from the keys' centre (B, 2, H, W), and their RMS distance from it (B, H, W).

        Both are in the keys' pixels.
        """
        y, x = torch.meshgrid([self._steps(side) - (side - 1) / 2 for side in self.k.shape[2:]], indexing="ij")
        position, squares = self.fetch(torch.stack([x, y, x * x + y * y])).split([2, 1], 1)
        return position, (squares[:, 0] - position.square().sum(1)).clamp(min=0).sqrt()

    def keys_in_use(self) -> tuple[float, int]:
        """How many keys are the best of some query, on average over the images, and how many there are.

        Keys are pooled to blocks, at most 16 × 16 of them, so that the levels compare.
        """
        side = math.ceil(max(self.k.shape[2:]) / _MOST_BLOCKS)
        rows, columns = (self._steps(x) // side for x in self.k.shape[2:])
        blocks = rows[:, None] * math.ceil(self.k.shape[3] / side) + columns
        count = int(blocks.max()) + 1
        best = self.fetch((blocks == self._steps(count)[:, None, None]).float()).max(1).indices
        return sum(len(x.unique()) for x in best) / len(best), count

    def _steps(self, count: int) -> Tensor:
        return torch.arange(count, device=self.q.device)


@torch.no_grad()
def captured_mass(layer: GridAttention, q: Tensor, k: Tensor) -> Tensor:
    """Entry κ − 1 is the share of a cell's downsampled attention on its best κ keys, averaged over the cells."""
    q, k, _ = split_heads(q, k, k, layer.heads)
    grid = layer.grid(q)
    with without_autocast(q):
        ranked = [scores.softmax(2).sort(2, descending=True).values.sum((0, 1)) for scores in cell_scores(q, k, grid)]
    return torch.stack(ranked).sum(0).cumsum(0) / (len(q) * grid.cells(q))
