"""The `data` options, and the checked split that they lead to."""

import logging
import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from torch.utils.data import Dataset, default_convert

from gpa.data.canvas import Size, to_signed
from gpa.data.check import check_overlap, check_photos
from gpa.data.figures import BUILT_IN
from gpa.data.layouts import SPLITS, no_pairs, read_split
from gpa.data.layouts.reading import Reading, ReadOptions
from gpa.data.maps import Map, MapSet, expand_maps
from gpa.data.photos import Pair, Photo
from gpa.data.problems import Kind, warn_or_refuse
from gpa.data.splits import ListedSplit, Split
from gpa.errors import UserError, first_line
from gpa.options import validate
from gpa.plugins import Spec, blamed_on, build

_GONE_BAD: tuple[Kind, ...] = ("missing image", "corrupt image", "unreadable pose", "bad map")
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DataSource(ReadOptions):
    root: str | None = None
    skip_bad: bool = False
    maps: dict[str, Map] = field(default_factory=dict, hash=False)
    dataset: Spec | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        if self.dataset:  # it takes the place of an experiment's own data
            object.__setattr__(self, "root", None)

    @property
    def name(self) -> str:
        """The dataset's class, or else its root."""
        return str(self.dataset.get("_target_")) if self.dataset else self.root or ""

    def conditions(self, names: Collection[str]) -> MapSet:
        """The maps that a model with these conditions needs."""
        for name in set(names) - set(self.maps):
            raise UserError(f"The model's condition {name} is no map. Add '+data.maps.{name}={{folder:DIR}}'.")
        return {name: self.anchored().maps[name] for name in names}

    def read(self, split: str, figure_size: Size = (256, 256), height: int | None = None) -> Reading:
        """A split, unchecked. Of several copies of the photos the largest is read, or the smallest of this `height`."""
        if self.dataset:
            return Reading(self.name, "keypoints as it gives them", _split_of_class(self.dataset, split))
        if not self.root:
            raise UserError(f"data.root is not set. Pass data.root=DIR. {self.instructions}")
        if self.root in BUILT_IN:
            return Reading(self.root, "keypoints as drawn", BUILT_IN[self.root](split, figure_size))
        return read_split(Path(self.root).expanduser(), split, self, height)

    def open(
        self, split: str, figure_size: Size, needs_pairs: bool, bad_share: float = 0, height: int | None = None
    ) -> Split:
        """Read a split and run the quick check on it. `figure_size` is that of the built-in figures.

        Up to `bad_share` of the images may be missing or corrupt, as they may be in the middle of a run.
        """
        reading, root = self.read(split, figure_size, height), Path(self.name).expanduser()
        if self.root in BUILT_IN and not self.maps:
            return reading.split
        problems = list(reading.problems)
        (other,) = set(SPLITS) - {split}
        try:
            splits = {split: reading.split, other: self.read(other, figure_size, height).split}
            problems += check_overlap(splits["train"], splits["test"], quick=True)
        except UserError as error:
            _log.warning("warning: the %s split cannot be read: %s", other, first_line(error))
        problems += check_photos(root, reading.split, quick=True, maps=self.anchored().maps)
        warn_or_refuse([problem for problem in problems if problem.kind in ("wrong frame", "no poses")], skip_bad=False)
        gone = sum(problem.kind in _GONE_BAD for problem in problems)
        if gone and gone <= math.ceil(bad_share * reading.split.files):
            problems = [replace(x, severity="warning") if x.kind in _GONE_BAD else x for x in problems]
        try:
            warn_or_refuse(problems, self.skip_bad)
        except UserError as error:
            raise UserError(f"{error} data.skip_bad=true leaves out the pairs that they concern.") from None
        if not (reading.split.pairs if needs_pairs else reading.split.photos):
            raise no_pairs(root, split, reading)
        _log.info("Data: %s; %s.", reading.layout, reading.frame)
        return reading.split

    def pinned(self) -> "DataSource":
        """The same source with its test outfits named, if gpa sets them aside, so that added outfits move none."""
        if not self.root or self.root in BUILT_IN:
            return self
        return replace(self, test_outfits=self.read("train").test_outfits)

    def anchored(self) -> "DataSource":
        """The same source, from any working directory."""
        maps = {name: replace(x, folder=_anchored(x.folder)) for name, x in self.maps.items()}
        return replace(self, root=self.root if self.root in BUILT_IN else self.root and _anchored(self.root), maps=maps)


class PairDataset(Dataset):
    """A split's pairs on a canvas of `size`, as the model takes them. `options` are those of `data`, such as `maps`."""

    def __init__(self, root: str | PathLike[str], split: str, size: Size, **options: Any) -> None:
        source = validate(DataSource, {"root": str(root), **options}).anchored()
        self.pairs, self.size, self.maps = source.open(split, size, needs_pairs=True).pairs, size, source.maps

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, index: int) -> dict[str, Any]:
        pair, item = self.pairs[index], dict[str, Any]()
        for role, photo in {"source": pair.source, "target": pair.target}.items():
            pixels, pose = default_convert(photo.on_canvas(self.size))
            item |= {role: to_signed(pixels), f"{role}_pose": pose}
            if maps := default_convert({name: photo.map_on_canvas(x, self.size) for name, x in self.maps.items()}):
                item[f"{role}_maps"] = expand_maps(self.maps, maps)
        return item


def _split_of_class(spec: Spec, split: str) -> Split:
    """The pairs of a user's class. Photos of one stem become one object, however often the class has made them."""
    subject, photos, pairs = f"data.dataset: {spec.get('_target_')}", dict[str, Photo](), []
    with blamed_on(subject):
        given = build(spec | {"split": split}, "data.dataset")
        given = [given[n] for n in range(len(given))]
    for pair in given:
        if not (isinstance(pair, Pair) and isinstance(pair.source, Photo) and isinstance(pair.target, Photo)):
            raise UserError(f"{subject} gave {pair!r:.80}. It has to give a gpa.data.Pair of two photos.")
        for photo in (pair.source, pair.target):
            if (first := photos.setdefault(photo.stem, photo).path) != photo.path:
                raise UserError(f"{subject} gave {first} and {photo.path} the one stem {photo.stem}. Rename one.")
        pairs.append(Pair(photos[pair.source.stem], photos[pair.target.stem]))
    return ListedSplit(pairs)


def _anchored(folder: str) -> str:
    return str(Path(folder).expanduser().resolve())
