"""Makes the training pairs of a dataset that comes without a table of them, by the benchmarks' own rule."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import permutations
from pathlib import Path

import numpy as np

from gpa.data.names import is_junk, named_outfit
from gpa.data.poses.pose import JOINTS
from gpa.data.tables.pairs import PairRow
from gpa.errors import UserError

MAX_MADE_PAIRS = 5_000_000
_TORSO = [JOINTS.index(f"{side}_{joint}") for side in ("right", "left") for joint in ("shoulder", "hip")]


def has_torso(points: np.ndarray) -> bool:
    """Whether the points (18, 2), with NaN for a missing joint, hold both shoulders and both hips."""
    return not np.isnan(points[_TORSO]).any()


def make_pairs(photos: Mapping[str, tuple[str, int]], absent: Path) -> list[PairRow] | None:
    """All ordered pairs of each outfit's photos, or None unless every name shows its outfit.

    `photos` gives each key its file's name and its line. `absent` is the table that would have listed the pairs.
    """
    outfits: dict[str | None, list[tuple[str, int]]] = defaultdict(list)
    for key in sorted(photos):
        if not is_junk(key):
            outfits[named_outfit(key)].append(photos[key])
    if not outfits or None in outfits:
        return None
    if (count := sum(len(group) * (len(group) - 1) for group in outfits.values())) > MAX_MADE_PAIRS:
        raise UserError(
            f"{absent}: there is no such table, and the photos would make {count:,} pairs, over the limit of "
            f"{MAX_MADE_PAIRS:,}. List the pairs that you want in it."
        )
    return [PairRow(line, a, b) for group in outfits.values() for (a, line), (b, _) in permutations(group, 2)]
