"""The paper's attention figure, the attention mass that κ keys capture, and each level's whole correspondence."""

import io
from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from PIL import Image

from gpa.attention import GridAttention
from gpa.data.canvas import Box
from gpa.inference.explaining import Level, chart

_COLOURS = ("#e6194b", "#0082c8", "#f58230", "#2e9e44", "#911eb4", "#00a5a5", "#d020a0", "#808000")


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
