"""Chooses the pairs that an evaluation scores, and the real photos that it compares with."""

from collections.abc import Sequence
from dataclasses import dataclass

from gpa.data.canvas import Size
from gpa.data.check import why_unreadable
from gpa.data.photos import Pair, Photo
from gpa.data.sampling import spread
from gpa.data.splits import Split
from gpa.errors import UserError
from gpa.evaluation.settings import EvaluateSettings
from gpa.evaluation.tasks import Task, borrowed_poses, more_sources, task_pairs

MAX_REAL_IMAGES = 50_000


@dataclass(frozen=True)
class Selection:
    """The pairs to score. `numbers` are their places among all `listed` pairs of the task."""

    split: Split
    task: Task
    pairs: Sequence[Pair]
    numbers: Sequence[int]
    listed: int
    unreadable: list[dict[str, str]]
    skip_bad: bool
    max_pairs: int | None  # only if it left pairs out

    def real_images(self, split: Split) -> list[Photo]:
        """A split's real set. With `max_pairs`, each half of it is as large as the set of outputs."""
        photos = spread(split.images, min(MAX_REAL_IMAGES, 2 * (self.max_pairs or MAX_REAL_IMAGES)))
        return [photo for photo in photos if not (self.skip_bad and why_unreadable(photo, poses=False))]

    def in_borrowed_poses(self) -> list[Pair]:
        """Each of the split's photos with another's pose, within the same limits as the pairs."""
        posed = borrowed_poses(self.split)
        return [x for x in spread(posed, self.max_pairs or len(posed)) if not (self.skip_bad and _why_unreadable(x))]


def select_pairs(settings: EvaluateSettings, figure_size: Size) -> Selection:
    """The pairs that the options ask for. `figure_size` is that of the built-in figures."""
    split, most = _open_split(settings, figure_size)
    task: Task = settings.task if settings.task != "auto" else "pairs" if split.pairs else "affine"
    listed = task_pairs(split, task)
    listed = more_sources(split, spread(listed, most) if most else listed, settings.sources)
    max_pairs = settings.max_pairs if (settings.max_pairs or len(listed)) < len(listed) else None
    pairs, numbers, unreadable = [], [], []
    for number in spread(range(len(listed)), max_pairs or len(listed)):
        pair = listed[number]
        if settings.data.skip_bad and (reason := _why_unreadable(pair)):
            unreadable.append({"source": pair.source.stem, "target": pair.target.stem, "reason": reason})
        else:
            pairs.append(pair)
            numbers.append(number)
    if not pairs:
        raise UserError(f"None of the {len(unreadable)} test pairs can be read. The first: {unreadable[0]['reason']}")
    return Selection(split, task, pairs, numbers, len(listed), unreadable, settings.data.skip_bad, max_pairs)


def _open_split(settings: EvaluateSettings, figure_size: Size) -> tuple[Split, int | None]:
    """The test split, or a run's validation outfits with the number of their pairs that the run scored."""
    if settings.split == "test":
        return settings.data.open("test", figure_size, needs_pairs=settings.task == "pairs"), None
    if not settings.validation:
        raise UserError("split=validation needs to know what a run held out. Pass checkpoint=RUN, a run's folder.")
    whole = settings.data.open("train", figure_size, needs_pairs=False)
    split = settings.validation.divide(whole, paired=settings.task != "affine")[1]
    if not (split.pairs if settings.task == "pairs" else split.photos):
        raise UserError("split=validation: this run held out nothing. Train with a larger validation.share.")
    return split, settings.validation.max_pairs


def _why_unreadable(pair: Pair) -> str | None:
    return why_unreadable(*pair.sources, pair.target)
