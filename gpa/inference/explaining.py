"""Where the output copied from: one pixel's links, and what each level fetches of a chart laid over the source."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from gpa.attention import GridAttention
from gpa.attention.mass import captured_mass
from gpa.attention.probing import Probe, recording
from gpa.errors import UserError
from gpa.inference.model import Model, Sources

_MOST_LINKS = 24
_SQUARES = 8  # of the chart, along the canvas's height


@dataclass(frozen=True)
class Link:
    """An attention weight, with the point that it falls on, on the canvas of one of the sources."""

    source: int
    x: float
    y: float
    weight: float


@dataclass(frozen=True)
class Level:
    """One level's attention layer, and what it was given."""

    layer: nn.Module
    q: Tensor
    k: Tensor
    v: Tensor
    factor: int  # the canvas's pixels in one of its own

    def weights(self, point: Sequence[float]) -> Tensor:
        """The weights (S, h, w) of the query at a point of the canvas, averaged over the heads.

        The output is linear in the values, so its gradient is the very weights that the layer applied, whatever the
        layer and its back end.
        """
        height, width = self.q.shape[2:]
        x, y = np.clip((np.asarray(point) + 0.5) // self.factor, 0, (width - 1, height - 1)).astype(int)
        values = self.v.clone().requires_grad_()
        with torch.enable_grad():
            (gradient,) = torch.autograd.grad(self.layer(self.q, self.k, values)[0, :, y, x].sum(), values)
        return gradient[0].mean(0).view(-1, *self.q.shape[2:])

    def links(self, point: Sequence[float]) -> list[Link]:
        """The heaviest weights of the query at a point of the canvas, heaviest first."""
        weights = self.weights(point).cpu()
        top = weights.flatten().topk(min(_MOST_LINKS, weights.numel()))
        places = zip(*np.unravel_index(top.indices.numpy(), weights.shape), top.values.tolist(), strict=True)
        centre = (self.factor - 1) / 2
        return [
            Link(int(source), float(x * self.factor + centre), float(y * self.factor + centre), weight)
            for source, y, x, weight in places
            if weight >= 0.02 * top.values[0]
        ]

    def mass(self) -> np.ndarray | None:
        """The share of phase 1's attention that κ keys capture, for each κ; None for a level without GPA."""
        if not isinstance(self.layer, GridAttention):
            return None
        return captured_mass(self.layer, self.q, self.k).cpu().numpy()

    def fetched(self, images: np.ndarray) -> np.ndarray:
        """What each query gets of images (S, H, W, 3) on the sources' canvases, (h, w, 3) from 0 to 1."""
        stacked = torch.tensor(images, dtype=torch.float32, device=self.q.device).flatten(0, 1).permute(2, 0, 1)
        on_keys = F.adaptive_avg_pool2d(stacked, (self.k.shape[2], self.k.shape[3]))
        found = Probe(self.layer, self.q, self.k, self.v.shape[1]).fetch(on_keys)
        return found[0].permute(1, 2, 0).clamp(0, 1).cpu().numpy()


def chart(sources: np.ndarray) -> np.ndarray:
    """The sources (S, H, W, 3) as a chart from 0 to 1: a colour for each place, with squares and their shading."""
    count, height, width = sources.shape[:3]
    source, y, x = np.indices((count, height, width))
    across, down = (source + x / width) / count, y / height
    colours = np.stack([0.15 + 0.85 * across, 0.25 + 0.7 * down, 1 - 0.85 * across * (1 - down / 2)], 3)
    squares = (x * _SQUARES // height + y * _SQUARES // height) % 2
    return colours * ((1 - 0.2 * squares) * (0.55 + 0.45 * sources.mean(3) / 255))[..., None]


def draw_and_record(model: Model, sources: Sources, pose: np.ndarray) -> tuple[Image.Image, dict[int, Level]]:
    """The canvas, and each level that copies by its height."""
    with recording(model.generator.attention_layers().values()) as calls:
        canvas = model.draw(sources, pose)
    return canvas, {q.shape[2]: Level(layer, q, k, v, model.size[1] // q.shape[2]) for layer, q, k, v in calls}


def choose_level(levels: dict[int, Level], height: int | None) -> Level:
    """The level of that height, or by default the finest."""
    if not levels:
        raise UserError("This model lists no attention layers, so there is nothing to explain. See docs/extending.md.")
    if height is not None and height not in levels:
        raise UserError(f"This model has no level {height} that copies. Choose one of {', '.join(map(str, levels))}.")
    return levels[height or max(levels)]
