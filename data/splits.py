"""A split of a dataset: its photos, its fixed pairs, and the pairs that training draws."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from gpa.data.photos import Pair, Photo
from gpa.data.sampling import stable_hash

MAX_PAIRS_PER_GROUP = 100
TEST_PAIRS = 10_000
SPLIT_FOLDERS = {"train": "train", "training": "train", "test": "test", "testing": "test"}
SPLIT_FOLDERS |= dict.fromkeys(("val", "valid", "validation"), "val")


class Split(ABC):
    outfits: set[str]
    photos: Sequence[Photo]
    pairs: Sequence[Pair]  # those to score, which are the same for every run
    examples: int  # how many make one pass in training

    @property
    def images(self) -> Sequence[Photo]:
        """The real set of a Fréchet distance: the photos, and any others of the split that no pair uses."""
        return self.photos

    @property
    def files(self) -> int:
        """How many files hold the photos."""
        return len(self.photos)

    @abstractmethod
    def example(self, index: int, rng: np.random.Generator) -> Pair: ...

    @abstractmethod
    def only(self, outfits: Collection[str]) -> "Split": ...

    def with_sources(self, pair: Pair, count: int, rng: np.random.Generator) -> Pair:
        """The pair with random other photos of its outfit, never the target. With too few, the source repeats."""
        if count == 1:
            return pair
        group, used = self._group_of(pair), (pair.source.stem, pair.target.stem)
        drawn = (group[n] for n in rng.choice(len(group), min(len(group), count + 1), replace=False))
        others = [photo for photo in drawn if photo.stem not in used] + [pair.source] * count
        return replace(pair, others=tuple(others[: count - 1]))

    def neighbours(self, pair: Pair, rng: np.random.Generator) -> Pair:
        """Two photos that follow each other in the pair's outfit. They tend to share a camera and a side."""
        if len(group := self._group_of(pair)) < 2:
            return pair
        first, second = rng.permutation(2) + rng.integers(len(group) - 1)
        return replace(pair, source=group[first], target=group[second])

    def _group_of(self, pair: Pair) -> Sequence[Photo]:
        return pair.group


class ListedSplit(Split):
    """The pairs of a table. `real_set` gives the split's photos with those that no pair uses."""

    def __init__(self, pairs: list[Pair], real_set: Callable[[], Sequence[Photo]] | None = None) -> None:
        self.pairs, self.examples, self._real_set = pairs, len(pairs), real_set
        self.photos = list(dict.fromkeys(photo for pair in pairs for photo in (pair.source, pair.target)))
        self.outfits = {photo.outfit for photo in self.photos}

    @property
    def images(self) -> Sequence[Photo]:
        return self._real_set() if self._real_set else self.photos

    def example(self, index: int, rng: np.random.Generator) -> Pair:
        return self.pairs[index]

    def only(self, outfits: Collection[str]) -> Split:
        return ListedSplit([x for x in self.pairs if x.source.outfit in outfits and x.target.outfit in outfits])

    def _group_of(self, pair: Pair) -> Sequence[Photo]:
        return self._by_outfit[pair.source.outfit]

    @cached_property
    def _by_outfit(self) -> dict[str, list[Photo]]:
        groups = defaultdict(list)
        for photo in self.photos:
            groups[photo.outfit].append(photo)
        return groups


@dataclass(frozen=True, slots=True)
class Group:
    """Photos of which any two make a pair: a folder's, or a clip's frames."""

    outfit: str
    photos: Sequence[Photo]


class GroupedSplit(Split):
    """Training pairs each photo with a random other of its group. `budget` is about the most fixed pairs in all."""

    def __init__(self, groups: list[Group], budget: int | None = None) -> None:
        self.groups, self.budget, self.outfits = groups, budget, {group.outfit for group in groups}
        sizes = [len(group.photos) for group in groups]
        share = MAX_PAIRS_PER_GROUP if budget is None else max(1, budget // max(1, len(groups)))
        self.photos = _Chain(groups, sizes, _photo_of)
        self.pairs = _Chain(groups, (min(share, MAX_PAIRS_PER_GROUP, n * (n - 1)) for n in sizes), _pair_of)
        self._sources = _Chain(groups, (n if n > 1 else 0 for n in sizes), _place_in)
        self.examples = len(self._sources)

    @cached_property
    def files(self) -> int:
        return sum(1 if g.photos[0].path == g.photos[-1].path else len(g.photos) for g in self.groups)

    def example(self, index: int, rng: np.random.Generator) -> Pair:
        photos, place = self._sources[index]
        return _with_another(photos, place, rng)

    def only(self, outfits: Collection[str]) -> Split:
        return GroupedSplit([group for group in self.groups if group.outfit in outfits], self.budget)


class Unpaired(GroupedSplit):
    """A split without pairs: each photo comes with any other, which lends it a target pose."""

    def __init__(self, split: Split) -> None:
        super().__init__([Group("", split.photos)])
        self.examples = len(self.photos)

    def example(self, index: int, rng: np.random.Generator) -> Pair:
        return _with_another(self.photos, index, rng)  # a lone photo lends itself its own


def choose_outfits(outfits: Iterable[str], count: int) -> set[str]:
    """A fixed random choice of `count` outfits: only the names decide."""
    return set(sorted(outfits, key=stable_hash)[:count])


def count_for_test(outfits: int, share: float) -> int:
    """How many outfits to hold out: the share rounded up, leaving at least one to train on."""
    return max(0, min(math.ceil(round(outfits * share, 6)), outfits - 1))


class _Chain(Sequence):
    """A sequence of `counts` items for each group, made when they are asked for."""

    def __init__(self, groups: list[Group], counts: Iterable[int], make: Callable[[Group, int], Any]) -> None:
        self._groups, self._starts, self._make = groups, [0, *accumulate(counts)], make

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(place := range(len(self))[index], range):
            return [self[each] for each in place]
        group = bisect_right(self._starts, place) - 1
        return self._make(self._groups[group], place - self._starts[group])


def _photo_of(group: Group, index: int) -> Photo:
    return group.photos[index]


def _place_in(group: Group, index: int) -> tuple[Sequence[Photo], int]:
    return group.photos, index


def _pair_of(group: Group, index: int) -> Pair:
    """Golden-ratio strides through all ordered pairs: well spread, without repeats, and the same in every release."""
    others = len(group.photos) - 1
    total = others * len(group.photos)
    stride = round(total * 0.618034)
    while math.gcd(stride, total) > 1:
        stride += 1
    source, offset = divmod((stable_hash(group.outfit) + index * stride) % total, others)
    return Pair(group.photos[source], group.photos[offset + (offset >= source)], group.photos)


def _with_another(photos: Sequence[Photo], index: int, rng: np.random.Generator) -> Pair:
    return Pair(photos[index], photos[(index + int(rng.integers(1, max(2, len(photos))))) % len(photos)], photos)
