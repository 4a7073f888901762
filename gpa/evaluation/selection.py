"""Chooses the pairs that an evaluation scores, and the real photos that it compares with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Literal

from gpa.data.canvas import Size
from gpa.data.check import why_unreadable
from gpa.data.photos import Pair, Photo
from gpa.data.sampling import spread
from gpa.data.splits import Split
from gpa.errors import UserError
from gpa.evaluation.settings import EvaluateSettings
from gpa.evaluation.tasks import Task, borrowed_poses, more_sources, task_pairs

MAX_REAL_IMAGES = 50_000
TrainedOn = Callable[[Sequence[Photo]], Sequence[bool | None]]
"""For each photo, whether the method was trained on it. None is unknown."""


@dataclass(frozen=True)
class Overlap:
    """How many of the selected pairs hold a photo that the model was trained on, and what became of them."""

    status: Literal["none", "left_out", "allowed", "unchecked"]
    pairs: int


@dataclass(frozen=True)
class Selection:
    """The pairs to score. `numbers` are their places among all `listed` pairs of the task."""

    split: Split
    task: Task
    pairs: Sequence[Pair]
    numbers: Sequence[int]
    listed: int
    unreadable: list[dict[str, str]]
    overlap: Overlap
    skip_bad: bool
    max_pairs: int | None  # only if it left pairs out

    def real_images(self, split: Split, posed: bool) -> list[Photo]:
        """A split's real set, or its `posed` photos. With `max_pairs`, each half is as large as the set of outputs."""
        most = min(MAX_REAL_IMAGES, 2 * (self.max_pairs or MAX_REAL_IMAGES))
        photos = spread(split.photos if posed else split.images, most)
        return [photo for photo in photos if not (self.skip_bad and why_unreadable(photo, poses=posed))]

    def in_borrowed_poses(self, trained_on: TrainedOn) -> list[Pair]:
        """Each of the split's photos with another's pose, within the same limits as the pairs."""
        posed = borrowed_poses(self.split)
        posed = spread(posed, self.max_pairs or len(posed))
        posed = [x for x in posed if not (self.skip_bad and why_unreadable(x.source, x.target))]
        seen = trained_on([pair.source for pair in posed])
        return [pair for pair, known in zip(posed, seen, strict=True) if not known or self.overlap.status == "allowed"]


def select_pairs(settings: EvaluateSettings, figure_size: Size, trained_on: TrainedOn) -> Selection:
    """The pairs that the options ask for. `figure_size` is that of the built-in figures."""
    split, most = _open_split(settings, figure_size)
    task: Task = settings.task if settings.task != "auto" else "pairs" if split.pairs else "affine"
    listed = task_pairs(split, task)
    listed = more_sources(split, spread(listed, most) if most else listed, settings.sources)
    max_pairs = settings.max_pairs if (settings.max_pairs or len(listed)) < len(listed) else None
    pairs, unreadable = {}, []
    for number in spread(range(len(listed)), max_pairs or len(listed)):
        pair = listed[number]
        if settings.data.skip_bad and (reason := why_unreadable(*pair.sources, pair.target, maps=settings.data.maps)):
            unreadable.append({"source": pair.source.stem, "target": pair.target.stem, "reason": reason})
        else:
            pairs[number] = pair
    if not pairs:
        raise UserError(f"None of the {len(unreadable)} test pairs can be read. The first: {unreadable[0]['reason']}")
    pairs, overlap = _without_overlap(pairs, task, trained_on, settings.allow_overlap)
    chosen = list(pairs.values()), list(pairs)
    return Selection(split, task, *chosen, len(listed), unreadable, overlap, settings.data.skip_bad, max_pairs)


def _without_overlap(
    pairs: dict[int, Pair], task: Task, trained_on: TrainedOn, allow: bool
) -> tuple[dict[int, Pair], Overlap]:
    """The pairs that hold no training photo, or with `allow` all. The affine task's target is its source, warped."""
    photos = {n: pair.sources if task == "affine" else (*pair.sources, pair.target) for n, pair in pairs.items()}
    distinct = list(dict.fromkeys(chain(*photos.values())))
    seen = dict(zip(distinct, trained_on(distinct), strict=True))
    clean = {n: pair for n, pair in pairs.items() if not any(seen[photo] for photo in photos[n])}
    if allow and len(clean) < len(pairs):
        return pairs, Overlap("allowed", len(pairs) - len(clean))
    if not clean:
        raise UserError(
            f"All {len(pairs)} pairs hold a photo that the model was trained on, such as "
            f"{next(filter(seen.get, distinct)).path}, so this would be no test. Give a data.root with other photos, "
            "or pass allow_overlap=true for a score that is marked as such."
        )
    left_out = len(pairs) - len(clean)
    return clean, Overlap("unchecked" if None in seen.values() else "left_out" if left_out else "none", left_out)


def _open_split(settings: EvaluateSettings, figure_size: Size) -> tuple[Split, int | None]:
    """The test split, or a run's validation outfits with the number of their pairs that the run scored."""
    if settings.split == "test":
        return settings.data.open("test", figure_size, needs_pairs=settings.task == "pairs"), None
    if not settings.validation:
        raise UserError("split=validation needs to know what a run held out. Pass checkpoint=RUN, a run's folder.")
    whole = settings.data.open("train", figure_size, needs_pairs=False, height=max(figure_size[1], settings.size))
    split = settings.validation.divide(whole, paired=settings.task != "affine")[1]
    if not (split.pairs if settings.task == "pairs" else split.photos):
        raise UserError("split=validation: this run held out nothing. Train with a larger validation.share.")
    return split, settings.validation.max_pairs
