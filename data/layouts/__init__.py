"""Finds out how a dataset's folder is laid out, and reads it."""

from os import PathLike
from pathlib import Path

from gpa.data.layouts import deepfashion
from gpa.data.photos import Pair
from gpa.errors import UserError

HOW_TO_GET_DATA = (
    "DeepFashion (In-shop Clothes Retrieval) is at https://mmlab.ie.cuhk.edu.hk/projects/DeepFashion.html, and its "
    "pairs and keypoints at https://github.com/tengteng95/Pose-Transfer. The folder should hold train/, test/, "
    "fasion-resize-pairs-{train,test}.csv and fasion-resize-annotation-{train,test}.csv; docs/data.md has the other "
    "layouts. data.root=builtin:figures needs no download."
)


def read_pairs(root: str | PathLike[str], split: str) -> list[Pair]:
    """The pairs of the split `train` or `test`, in the file's order."""
    root = Path(root).expanduser()
    if not root.is_dir():
        raise UserError(f"{root}: there is no such folder. Point data.root at the dataset. {HOW_TO_GET_DATA}")
    pairs = deepfashion.read(root, split)
    if not pairs:
        raise UserError(f"{root}: it has no {split} pairs. {HOW_TO_GET_DATA}")
    return pairs
