"""The whole correspondence as pictures: what each level's attention fetches of a chart laid over the source."""

import numpy as np
import torch
import torch.nn.functional as F

from gpa.attention.probing import Probe
from gpa.inference.explaining import Level

_SQUARES = 8  # of the chart, along the canvas's height


def chart(sources: np.ndarray) -> np.ndarray:
    """The sources (S, H, W, 3) as a chart from 0 to 1: a colour for each place, with squares and their shading."""
    count, height, width = sources.shape[:3]
    source, y, x = np.indices((count, height, width))
    across, down = (source + x / width) / count, y / height
    colours = np.stack([0.15 + 0.85 * across, 0.25 + 0.7 * down, 1 - 0.85 * across * (1 - down / 2)], 3)
    squares = (x * _SQUARES // height + y * _SQUARES // height) % 2
    return colours * ((1 - 0.2 * squares) * (0.55 + 0.45 * sources.mean(3) / 255))[..., None]


def fetched(level: Level, images: np.ndarray) -> np.ndarray:
    """What each of the level's queries gets of images (S, H, W, 3) on the sources' canvases, (h, w, 3) from 0 to 1.

    Sharp attention moves the picture, wide attention blurs it, and collapsed attention leaves one flat colour.
    """
    stacked = torch.tensor(images, dtype=torch.float32, device=level.q.device).flatten(0, 1).permute(2, 0, 1)
    found = Probe(level.layer, level.q, level.k, level.v.shape[1]).fetch(
        F.adaptive_avg_pool2d(stacked, (level.k.shape[2], level.k.shape[3]))
    )
    return found[0].permute(1, 2, 0).clamp(0, 1).cpu().numpy()
