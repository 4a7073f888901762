"""What a model is asked to draw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from gpa.data.affine import Warped
from gpa.data.photos import Pair
from gpa.data.sampling import spread
from gpa.data.splits import Split, choose_outfits
from gpa.errors import UserError
from gpa.evaluation.metrics import Weights
from gpa.evaluation.scores import check_names
from gpa.plugins import Spec

Task = Literal["pairs", "affine"]
AFFINE_PHOTOS, AFFINE_NOISE = 500, 0.15  # the paper's
_POSED_PHOTOS = 10_000


@dataclass(frozen=True)
class ValidationSettings:
    """A run's `validation` options."""

    share: Annotated[float, Field(ge=0, lt=1)]
    max_outfits: NonNegativeInt
    max_pairs: PositiveInt
    metrics: tuple[str, ...]
    best: str
    extra_metrics: dict[str, Spec]
    weights: Weights
    outfits: tuple[str, ...] | None  # those held out; a run stores them at its start

    def __post_init__(self) -> None:
        check_names(self.extra_metrics, "validation.", metrics=self.metrics, best=[self.best])

    def divide(self, whole: Split, paired: bool) -> tuple[Split, Split]:
        """The training split's outfits to train on, and those to validate on."""
        count = min(int(len(whole.outfits) * self.share), self.max_outfits)
        held = choose_outfits(whole.outfits, count) if self.outfits is None else set(self.outfits)
        if absent := held - whole.outfits:
            raise UserError(
                f"validation.outfits: {min(absent)} is not in the training data. Restore it under that name, or "
                "start a new run from this one's weights with init_from=."
            )
        training = whole.only(whole.outfits - held)
        if self.outfits is None and paired and not training.examples:
            return whole, whole.only(())  # its only pairs happened to be held out
        return training, whole.only(held)


def task_pairs(split: Split, task: Task) -> Sequence[Pair]:
    """Pairs with a known truth: the dataset's, or each photo with its own affine distortion."""
    if task == "pairs":
        return split.pairs
    return [Pair(photo, Warped.by_name(photo, AFFINE_NOISE)) for photo in spread(split.photos, AFFINE_PHOTOS)]


def more_sources(split: Split, pairs: Sequence[Pair], count: int) -> Sequence[Pair]:
    """The pairs with `count` sources each, the same every time."""
    return [split.with_sources(pair, count, np.random.default_rng(place)) for place, pair in enumerate(pairs)]


def borrowed_poses(split: Split) -> list[Pair]:
    """Each photo with the pose of another. The outputs have no truth, but as a set they should look like the photos."""
    photos = spread(split.photos, _POSED_PHOTOS)
    return [Pair(photo, photos[place - (len(photos) + 1) // 2]) for place, photo in enumerate(photos)]


def wrong_sources(pairs: Sequence[Pair]) -> list[Pair]:
    """The same targets, each with the source of a pair about half the list away that shows another outfit.

    Empty if there is no other outfit.
    """
    sources = [pair.source for pair in pairs]
    if len({source.outfit for source in sources}) < 2:
        return []
    wrong = []
    for index, pair in enumerate(pairs):
        place = index + len(pairs) // 2
        while sources[place % len(pairs)].outfit == pair.source.outfit:
            place += 1
        wrong.append(replace(pairs[place % len(pairs)], target=pair.target))
    return wrong
