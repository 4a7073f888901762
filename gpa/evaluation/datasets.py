"""Recognises the datasets that results and model cards name, and knows their terms of use."""

import re
from dataclasses import dataclass
from pathlib import Path

from gpa.data.figures import BUILT_IN, SCENES, TURNING_FIGURES
from gpa.data.names import is_deepfashion
from gpa.data.photos import Photo

_MARKET = re.compile(r"-?\d+_c\ds\d_\d{6}_\d\d")


@dataclass(frozen=True)
class Dataset:
    name: str
    terms: str | None = None  # None for one that we do not know


def recognise(root: str | None, photo: Photo) -> Dataset:
    """The dataset at `root`, by the name of one of its photos. An unknown one is called after its folder."""
    if root in BUILT_IN:
        name = "gpa's built-in " + {TURNING_FIGURES: "turning figures", SCENES: "scenes"}.get(str(root), "figures")
        return Dataset(name, "Drawn by gpa's own code, which has the MIT licence. They show no real person.")
    if is_deepfashion(photo.stem):
        return Dataset("DeepFashion", "For non-commercial research only (Liu et al., CVPR 2016).")
    if _MARKET.match(photo.stem):
        return Dataset("Market-1501", "For research only, and not to be redistributed (Zheng et al., ICCV 2015).")
    return Dataset(Path(root or "").expanduser().resolve().name)
