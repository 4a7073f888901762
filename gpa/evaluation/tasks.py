"""What a model is asked to draw."""

from collections.abc import Sequence
from typing import Literal

from gpa.data.affine import Warped
from gpa.data.photos import Pair
from gpa.data.splits import Split, spread

Task = Literal["pairs", "affine"]
AFFINE_PHOTOS, AFFINE_NOISE = 500, 0.15  # the paper's
_POSED_PHOTOS = 10_000


def task_pairs(split: Split, task: Task) -> Sequence[Pair]:
    """Pairs with a known truth: the dataset's, or each photo with its own affine distortion."""
    if task == "pairs":
        return split.pairs
    return [Pair(photo, Warped(photo, AFFINE_NOISE)) for photo in spread(split.photos, AFFINE_PHOTOS)]


def borrowed_poses(split: Split) -> list[Pair]:
    """Each photo with the pose of another. The outputs have no truth, but as a set they should look like the photos."""
    photos = spread(split.photos, _POSED_PHOTOS)
    return [Pair(photo, photos[place - (len(photos) + 1) // 2]) for place, photo in enumerate(photos)]
