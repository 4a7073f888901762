"""Measures on the affine task whether each level's attention is alive, and whether it points the right way."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
import torch
from torch import Tensor

from gpa.attention.probing import Probe, recording
from gpa.data.affine import Warped, places_before, random_affine
from gpa.data.maps import MapSet
from gpa.data.photos import Pair, Photo
from gpa.data.sampling import spread
from gpa.evaluation.outputs import Given, draw_batch
from gpa.evaluation.tasks import AFFINE_NOISE
from gpa.models import PoseGenerator
from gpa.models.geometry.bones import pixel_places

COLLAPSED = 0.1  # the share of the keys in use below which a level has collapsed; a healthy one uses most
LOST = 1.5  # a level this many times further off than one that stays put is lost; a healthy one is below 1
_STEPS_TO_POINT = 50  # before which a healthy level may still be lost
_START_AGAIN = (
    "Start again with half the trainer.learning_rate and any muon_learning_rate, or with perceptual.pixels_on_affine=4 "
    "and a loss.self_supervised above 0. Without a guide, it also needs model.twin_start and model.logit_range."
)


@dataclass(frozen=True)
class LevelHealth:
    """One level's figures. Distances are in the canvas's pixels, over the middle half of its height and width."""

    keys_in_use: float  # the keys that are some query's best, out of `keys`
    keys: float
    width: float  # the weights' RMS distance from their mean position
    position_error: float  # that position's distance from the true one
    unmoved_error: float  # that of a level whose pixels all copy from their own place

    @property
    def is_lost(self) -> bool:
        return self.position_error > LOST * self.unmoved_error

    @property
    def has_collapsed(self) -> bool:
        return self.keys_in_use < max(COLLAPSED * self.keys, min(1.5, self.keys))


@torch.no_grad()
def attention_health(
    generator: PoseGenerator, photos: Sequence[Photo], most: int = 4, maps: MapSet | None = None
) -> dict[int, LevelHealth]:
    """Each level's figures by its height, as means over `most` of the photos. Each gets the same τ every time."""
    size, device = generator.architecture.size, next(generator.parameters()).device
    found: dict[int, list[LevelHealth]] = defaultdict(list)
    for number, photo in enumerate(spread(photos, most) if generator.attention_layers() else ()):
        matrix = random_affine(np.random.default_rng(number), AFFINE_NOISE)
        pair, affine = Pair(photo, Warped(photo, matrix)), torch.tensor(matrix, device=device)[None]
        with recording(generator.attention_layers().values()) as calls:
            draw_batch(generator, [pair], Given(maps=maps or {}))
        for layer, q, k, v in calls:
            found[q.shape[2]].append(_measure(Probe(layer, q, k, v), affine, size[1]))
    return {height: LevelHealth(*np.mean([astuple(x) for x in each], 0).tolist()) for height, each in found.items()}


def health_figures(levels: dict[int, LevelHealth]) -> dict[str, float]:
    """The levels' figures under their names in the log."""
    names = "keys_in_use", "width", "position_error"
    return {f"attention_{name}_{height}": getattr(x, name) for name in names for height, x in levels.items()}


def collapse_warning(levels: dict[int, LevelHealth], step: int) -> str | None:
    """What to tell the user at this step if a level has collapsed, or if the finest one points to the wrong places."""
    fallen = {height: x for height, x in levels.items() if x.has_collapsed}
    if not fallen:
        if not (levels and step >= _STEPS_TO_POINT and (finest := levels[max(levels)]).is_lost):
            return None
        return (
            f"the attention does not point: on the affine task its finest level is {finest.position_error:.1f} px off, "
            f"and not moving at all would be {finest.unmoved_error:.1f}. So it copies no detail. {_START_AGAIN}"
        )
    counts = ", ".join(f"{x.keys_in_use:.0f} of {x.keys:.0f} keys at {height} px" for height, x in fallen.items())
    hopeless = max(levels) in fallen or 2 * len(fallen) >= len(levels)
    remedy = _START_AGAIN if hopeless else "The finest level and most others still copy, so the run can go on."
    return (
        f"the attention has collapsed: all queries share {counts}. Such a level passes on an average colour instead of "
        f"copying, and seldom recovers. {remedy}"
    )


def _measure(probe: Probe, affine: Tensor, canvas_height: int) -> LevelHealth:
    (height, width), (position, widths) = probe.q.shape[2:], probe.position_and_width()
    pixel = canvas_height / probe.k.shape[2]
    truth = places_before(affine, height, width) * (canvas_height / 2)
    unmoved = pixel_places(height, width, truth.device) * (canvas_height / height)
    errors = ((x - truth).norm(dim=1) for x in (position * pixel, unmoved))
    middle = ..., slice(height // 4, height - height // 4), slice(width // 4, width - width // 4)
    return LevelHealth(*probe.keys_in_use(), *(float(x[middle].mean()) for x in (widths * pixel, *errors)))
