"""What a layout's reader is given, and what it returns."""

from dataclasses import dataclass, field
from typing import Literal

from gpa.data.poses.frames import FrameName
from gpa.data.poses.pose import Order
from gpa.data.problems import Problem
from gpa.data.splits import Split

_TABLES = "https://github.com/tengteng95/Pose-Transfer"
_DEEPFASHION = (
    "DeepFashion (In-shop Clothes Retrieval) is at https://mmlab.ie.cuhk.edu.hk/projects/DeepFashion.html, and its "
    f"pairs and keypoints at {_TABLES}. The folder should hold train/, test/, "
    "fasion-resize-pairs-{train,test}.csv and fasion-resize-annotation-{train,test}.csv. Photos with keypoint files "
    "beside them work too, which `gpa detect DIR -o DIR` writes, and so do the other layouts in docs/data.md. "
    "data.root=builtin:figures needs no download."
)
_MARKET = (
    "Market-1501 is at https://zheng-lab-anu.github.io/Project/project_reid.html, and its keypoints and test pairs at "
    f"{_TABLES}. Put market-annotation-train.csv, market-annotation-test.csv and market-pairs-test.csv beside the "
    "download's bounding_box_train/ and bounding_box_test/, and point data.root at that folder."
)
INSTRUCTIONS = {"deepfashion": _DEEPFASHION, "market": _MARKET}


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
        return INSTRUCTIONS[self.benchmark]


@dataclass(frozen=True)
class Reading:
    """One split, without whatever its problems made unreadable."""

    layout: str
    frame: str
    split: Split
    problems: list[Problem] = field(default_factory=list)
    test_outfits: tuple[str, ...] | None = None  # those set aside, where the files name no test split
