"""Measures on the affine task whether each level's attention is alive, and whether it points the right way."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from gpa.attention.probing import Probe, recording
from gpa.data.affine import places_before, random_affine, warp_poses
from gpa.data.canvas import to_signed
from gpa.data.photos import Photo
from gpa.data.sampling import spread
from gpa.evaluation.tasks import AFFINE_NOISE
from gpa.models import PoseGenerator

COLLAPSED = 0.1  # the share of the keys in use below which a level has collapsed; a healthy one uses most


@dataclass(frozen=True)
class LevelHealth:
    """One level's figures. Distances are in the canvas's pixels, over the middle half of its height and width."""

    keys_in_use: float  # the keys that are some query's best, out of `keys`
    keys: int
    width: float  # the weights' RMS distance from their mean position
    position_error: float  # that position's distance from the true one

    @property
    def has_collapsed(self) -> bool:
        return self.keys_in_use < max(COLLAPSED * self.keys, min(1.5, self.keys))


@torch.no_grad()
def attention_health(generator: PoseGenerator, photos: Sequence[Photo], most: int = 4) -> dict[int, LevelHealth]:
    """Each level's figures by its height, as means over `most` of the photos. Each gets the same τ every time."""
    size, device = generator.architecture.size, next(generator.parameters()).device
    found: dict[int, list[LevelHealth]] = defaultdict(list)
    for number, photo in enumerate(spread(photos, most) if generator.attention_layers() else ()):
        arrays = *photo.on_canvas(size), random_affine(np.random.default_rng(number), AFFINE_NOISE)
        pixels, pose, affine = (torch.tensor(x, device=device)[None] for x in arrays)
        with recording(generator.attention_layers().values()) as calls:
            generator(to_signed(pixels), pose, warp_poses(pose, affine, size))
        for layer, q, k, v in calls:
            found[q.shape[2]].append(_measure(Probe(layer, q, k, v.shape[1]), affine, size[1]))
    return {height: _mean(levels) for height, levels in found.items()}


def health_figures(levels: dict[int, LevelHealth]) -> dict[str, float]:
    """The levels' figures under their names in the log."""
    names = "keys_in_use", "width", "position_error"
    return {f"attention_{name}_{height}": getattr(x, name) for name in names for height, x in levels.items()}


def collapse_warning(levels: dict[int, LevelHealth]) -> str | None:
    """What to tell the user if any level has collapsed."""
    if not (fallen := {height: x for height, x in levels.items() if x.has_collapsed}):
        return None
    counts = ", ".join(f"{x.keys_in_use:.0f} of {x.keys} keys at {height} px" for height, x in fallen.items())
    remedy = (
        "Start again with recipe=quick, or with a lower trainer.learning_rate."
        if max(levels) in fallen or 2 * len(fallen) >= len(levels)
        else "The finest level and most others still copy, so the run can go on."
    )
    return (
        f"the attention has collapsed: all queries share {counts}. Such a level passes on an average colour instead of "
        f"copying, and seldom recovers. {remedy}"
    )


def _measure(probe: Probe, affine: Tensor, canvas_height: int) -> LevelHealth:
    (height, width), (position, widths) = probe.q.shape[2:], probe.position_and_width()
    pixel = canvas_height / probe.k.shape[2]
    error = (position * pixel - places_before(affine, height, width) * (canvas_height / 2)).norm(dim=1)
    middle = ..., slice(height // 4, height - height // 4), slice(width // 4, width - width // 4)
    return LevelHealth(*probe.keys_in_use(), float(widths[middle].mean()) * pixel, float(error[middle].mean()))


def _mean(levels: Sequence[LevelHealth]) -> LevelHealth:
    keys, width, error = (
        fmean(getattr(x, name) for x in levels) for name in ("keys_in_use", "width", "position_error")
    )
    return LevelHealth(keys, levels[0].keys, width, error)
