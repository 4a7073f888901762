"""Where the output copied from: one pixel's links, what each level fetches of a chart, and the figure of both."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from PIL import Image
from torch import Tensor

from gpa.attention import GridAttention
from gpa.attention.probing import Probe, captured_mass, recording
from gpa.data.canvas import Box
from gpa.data.maps import Maps
from gpa.errors import UserError
from gpa.inference.model import Model, Sources

_MOST_LINKS = 24
_SQUARES = 8  # of the chart, along the canvas's height
_COLOURS = ("#e6194b", "#0082c8", "#f58230", "#2e9e44", "#911eb4", "#00a5a5", "#d020a0", "#808000")


@dataclass(frozen=True)
class Link:
    """An attention weight, with the point that it falls on, on the canvas of one of the sources."""

    source: int
    x: float
    y: float
    weight: float


@dataclass(frozen=True)
class Level(Probe):
    """One level's attention layer, and what it was given."""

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
        return self.fetch(on_keys)[0].permute(1, 2, 0).clamp(0, 1).cpu().numpy()


def chart(sources: np.ndarray) -> np.ndarray:
    """The sources (S, H, W, 3) as a chart from 0 to 1: a colour for each place, with squares and their shading."""
    count, height, width = sources.shape[:3]
    source, y, x = np.indices((count, height, width))
    across, down = (source + x / width) / count, y / height
    colours = np.stack([0.15 + 0.85 * across, 0.25 + 0.7 * down, 1 - 0.85 * across * (1 - down / 2)], 3)
    squares = (x * _SQUARES // height + y * _SQUARES // height) % 2
    return colours * ((1 - 0.2 * squares) * (0.55 + 0.45 * sources.mean(3) / 255))[..., None]


def draw_and_record(
    model: Model, sources: Sources, pose: np.ndarray, *maps: Maps
) -> tuple[Image.Image, dict[int, Level]]:
    """The canvas, and each level that copies by its height."""
    with recording(model.generator.attention_layers().values()) as calls:
        canvas = model.draw(sources, pose, *maps)
    return canvas, {q.shape[2]: Level(layer, q, k, v, model.size[1] // q.shape[2]) for layer, q, k, v in calls}


def choose_level(levels: dict[int, Level], height: int | None) -> Level:
    """The level of that height, or by default the finest."""
    if not levels:
        raise UserError("This model lists no attention layers, so there is nothing to explain. See docs/extending.md.")
    if height is not None and height not in levels:
        raise UserError(f"This model has no level {height} that copies. Choose one of {', '.join(map(str, levels))}.")
    return levels[height or max(levels)]


def attention_figure(
    sources: np.ndarray,
    output: Image.Image,
    picture: Box,
    points: Sequence[np.ndarray],
    level: Level,
    levels: dict[int, Level],
) -> Image.Image:
    """The figure of `gpa explain`. `sources` (S, H, W, 3), `output`, `picture` and `points` are on the canvas."""
    left, top, right, bottom = picture
    panels, step = [*sources, np.asarray(output)], (right - left) * 1.06
    masses = {
        height: (cast(GridAttention, x.layer), mass) for height, x in levels.items() if (mass := x.mass()) is not None
    }
    widths = [4.6 * step * len(panels) / (bottom - top), *[4.2] * bool(masses)]
    tiles = len(sources) + len(levels)
    lower = 2 * min(2.6, sum(widths) / tiles * (bottom - top) / (right - left)) + 0.7
    figure = Figure(figsize=(sum(widths) + 0.3, 5 + lower), layout="constrained")
    above, below = cast(np.ndarray, figure.subfigures(2, 1, height_ratios=[5, lower]))
    _draw_correspondence(below, sources, picture, levels)
    axes, *plot = above.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
    for number, panel in enumerate(panels):
        extent = (number * step + left - 0.5, number * step + right - 0.5, bottom - 0.5, top - 0.5)
        axes.imshow(panel[top:bottom, left:right], extent=extent, interpolation="lanczos")
        title = "output" if number == len(sources) else "source"
        axes.text((extent[0] + extent[1]) / 2, top - 0.5, title, ha="center", va="bottom", fontsize=12)
    for number, (x, y) in enumerate(points):
        colour, links, start = _COLOURS[number % len(_COLOURS)], level.links((x, y)), x + len(sources) * step
        for link in links:
            alpha, end = max(0.0, link.weight / links[0].weight), link.x + link.source * step
            axes.plot([start, end], [y, link.y], color=colour, alpha=0.9 * alpha, linewidth=1.3)
            axes.plot(end, link.y, "o", color=colour, alpha=alpha, markersize=4)
        axes.plot(start, y, "o", color=colour, markeredgecolor="white", markersize=9)
    axes.set(xlim=(left - 0.5, len(sources) * step + right - 0.5), ylim=(bottom - 0.5, top - 0.5), xticks=[], yticks=[])
    axes.set_xlabel(f"the {level.q.shape[2]} px level; opacity is weight, relative to each point's heaviest")
    axes.set_frame_on(False)
    if plot:
        _plot_mass(plot[0], masses)
    figure.savefig(file := io.BytesIO(), format="png", dpi=110)
    return Image.open(file).convert("RGB")


def _draw_correspondence(figure: SubFigure, sources: np.ndarray, picture: Box, levels: dict[int, Level]) -> None:
    (left, top, right, bottom), (height, width) = picture, sources.shape[1:3]
    titles = ["source"] * len(sources) + [f"{level} px level" for level in levels]
    figure.suptitle("What each level fetches of the source, and of a chart laid over it")
    rows = figure.subplots(2, len(titles), squeeze=False)
    for row, images in zip(rows, (sources / 255, chart(sources)), strict=True):
        for axes, image in zip(row, [*images, *(level.fetched(images) for level in levels.values())], strict=True):
            axes.imshow(image, extent=(0, width, height, 0), interpolation="nearest")
            axes.set(xlim=(left, right), ylim=(bottom, top), xticks=[], yticks=[])
    for axes, title in zip(rows[0], titles, strict=True):
        axes.set_title(title, fontsize=10)


def _plot_mass(axes: Axes, masses: dict[int, tuple[GridAttention, np.ndarray]]) -> None:
    for height, (layer, mass) in masses.items():
        kappa = min(layer.kappa, len(mass))
        label = f"{height} px: {mass[kappa - 1]:.0%} at κ = {kappa}"
        axes.semilogx(np.arange(1, len(mass) + 1), mass, marker="o", markevery=[kappa - 1], label=label, base=2)
    axes.set(xlabel="κ", ylabel="share of phase 1's attention on the κ keys", ylim=(0, 1.03))
    axes.xaxis.set_major_formatter("{x:.0f}")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", frameon=False)
