"""Streams outputs past the metrics, beside two baselines that need no model."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import torch
from PIL import Image
from tqdm import tqdm

from gpa.data.canvas import WHITE, Framing, Placement, Size
from gpa.data.photos import Pair, Photo
from gpa.errors import UserError
from gpa.evaluation.frechet import Moments
from gpa.evaluation.metrics import Metrics
from gpa.evaluation.protocols import Protocol, View, picture_placement
from gpa.evaluation.scores import Scores
from gpa.processes.team import ALONE, Team

Outputs = Callable[[range], Iterable[dict[str, Image.Image] | UserError]]
"""For these places in the pairs: each row's image in the frame and size of the target's file, or why there is none."""


@torch.no_grad()
def score(
    pairs: Sequence[Pair], outputs: Outputs, protocol: Protocol, metrics: Metrics, team: Team = ALONE
) -> tuple[Scores, dict[str, dict[str, Moments]]]:
    """The scores on pairs, and by metric and row the statistics for those on sets. Every process gets all of both."""

    @lru_cache(maxsize=8)  # neighbouring pairs share photos, and a view keeps its features
    def view_of(photo: Photo | None, size: Size, framing: Framing) -> View:
        image = photo.image() if photo else Image.new("RGB", size, WHITE)
        return protocol.view(image if image.size == size else Placement.fit(image.size, size).image(image), framing)

    part, mine = Scores({}), team.share(len(pairs))
    moments: dict[tuple[str, str], Moments] = defaultdict(Moments)
    progress = tqdm(outputs(mine), "Scoring", len(mine), leave=False, disable=None if team.is_main else True)
    for place, images in zip(mine, progress, strict=True):
        source, target = pairs[place].source, pairs[place].target
        if isinstance(images, UserError):
            part.missing.append({"source": source.stem, "target": target.stem, "reason": str(images)})
            continue
        frame = target.size, target.framing
        views = {row: protocol.view(image, target.framing) for row, image in images.items()}
        views |= {"copy_source": view_of(source, *frame), "blank": view_of(None, *frame)}
        truth, pose = view_of(target, *frame), picture_placement(*frame).pose(target.pose)
        part.pairs.append((source.stem, target.stem))
        for name, measure in metrics.on_pairs.items():
            for row, value in zip(views, measure(list(views.values()), truth, pose), strict=True):
                part.on_pairs.setdefault(row, {}).setdefault(name, []).append(value)
        for name, network in metrics.on_sets.items():
            for row, features in zip(views, network.pooled(list(views.values())), strict=True):
                moments[name, row].add(features[None])

    scores, factors = Scores(protocol.describe(), unavailable=dict(metrics.unavailable)), defaultdict(list)
    for other, theirs in team.gather((part, {key: x.factor for key, x in moments.items()})):
        scores.pairs += other.pairs
        scores.missing += other.missing
        for row, values in other.on_pairs.items():
            for name, numbers in values.items():
                scores.on_pairs.setdefault(row, {}).setdefault(name, []).extend(numbers)
        for key, factor in theirs.items():
            factors[key].append(factor)
    return scores, {
        name: {row: Moments(x) for (of, row), x in factors.items() if of == name} for name in metrics.on_sets
    }
