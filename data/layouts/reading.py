"""What a layout's reader is given, and what it returns."""

from dataclasses import dataclass, field
from typing import Literal

from gpa.data import instructions
from gpa.data.poses.frames import FrameName
from gpa.data.poses.orders import Order
from gpa.data.problems import Problem
from gpa.data.splits import Split


@dataclass(frozen=True)
class ReadOptions:
    """The `data` options that override what a reader would work out. configs/data/auto.yaml describes them."""

    frame: FrameName | Literal["auto"] = "auto"
    bars: bool | Literal["auto"] = "auto"
    order: Order = "auto"
    benchmark: Literal["deepfashion", "market"] = field(default="deepfashion", kw_only=True)
    test_outfits: tuple[str, ...] | None = field(default=None, kw_only=True)

    @property
    def instructions(self) -> str:
        """How to get the data, for the message when there is none."""
        return instructions.BY_NAME[self.benchmark]


@dataclass(frozen=True)
class Reading:
    """One split, without whatever its problems made unreadable."""

    layout: str
    frame: str
    split: Split
    problems: list[Problem] = field(default_factory=list)
    test_outfits: tuple[str, ...] | None = None  # those set aside, where the files name no test split
