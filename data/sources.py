"""The `data` options, and the checked split that they lead to."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path

from gpa.data.canvas import Size
from gpa.data.check import check_overlap, check_photos
from gpa.data.figures import BUILT_IN
from gpa.data.layouts import SPLITS, no_pairs, read_split
from gpa.data.layouts.reading import ReadOptions
from gpa.data.problems import Kind, warn_or_refuse
from gpa.data.splits import Split
from gpa.errors import UserError, first_line

_GONE_BAD: tuple[Kind, ...] = ("missing image", "corrupt image", "unreadable pose")
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DataSource(ReadOptions):
    root: str | None = None
    skip_bad: bool = False

    def open(
        self, split: str, figure_size: Size, needs_pairs: bool, bad_share: float = 0, height: int | None = None
    ) -> Split:
        """Read a split and run the quick check on it. `figure_size` is that of the built-in figures.

        Up to `bad_share` of the images may be missing or corrupt, as they may be in the middle of a run. Of several
        copies of the photos the largest is read, or the smallest that has this `height`.
        """
        if not self.root:
            raise UserError(f"data.root is not set. Pass data.root=DIR. {self.instructions}")
        if self.root in BUILT_IN:
            return BUILT_IN[self.root](split, figure_size)
        root = Path(self.root).expanduser()
        reading = read_split(root, split, self, height)
        problems = list(reading.problems)
        (other,) = set(SPLITS) - {split}
        try:
            splits = {split: reading.split, other: read_split(root, other, self, height).split}
            problems += check_overlap(splits["train"], splits["test"], quick=True)
        except UserError as error:
            _log.warning("warning: the %s split cannot be read: %s", other, first_line(error))
        problems += check_photos(root, reading.split, quick=True)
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
        return replace(self, test_outfits=read_split(Path(self.root).expanduser(), "train", self).test_outfits)

    def anchored(self) -> "DataSource":
        """The same source, from any working directory."""
        if not self.root or self.root in BUILT_IN:
            return self
        return replace(self, root=str(Path(self.root).expanduser().resolve()))
