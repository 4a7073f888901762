"""Finds out how a dataset's folder is laid out, and reads it.

A layout is a function that takes the arguments of `read_split`, and returns None for a folder of another kind.
"""

import gc
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from gpa.data.layouts import benchmarks, clips, folder
from gpa.data.layouts.reading import Reading, ReadOptions
from gpa.data.photos import Pair
from gpa.data.problems import warn_or_refuse
from gpa.errors import UserError
from gpa.options import validate

LAYOUTS = (clips.read, benchmarks.read_patn, benchmarks.read_nted, folder.read)
SPLITS = ("train", "test")


def read_split(root: Path, split: str, options: ReadOptions, height: int | None = None) -> Reading:
    """One split. Of several copies of the photos the largest is read, or the smallest that has this `height`."""
    if split not in SPLITS:
        raise UserError(f"There is no split {split!r}. Use train or test.")
    if not root.is_dir():
        raise UserError(f"{root}: there is no such folder. Point data.root at the dataset. {options.instructions}")
    collecting = gc.isenabled()
    gc.disable()  # it would search the growing index again and again, for a third of the time
    try:
        for layout in LAYOUTS:
            if reading := layout(root, split, options, height):
                if options.test_outfits is not None and reading.test_outfits is None:
                    raise UserError(f"data.test_outfits: {root} names its own test split. Pass data.test_outfits=null.")
                return reading
    finally:
        if collecting:
            gc.enable()
    raise UserError(f"{root}: it holds no dataset in a known layout. {options.instructions}")


def read_pairs(root: str | PathLike[str], split: str, **options: Any) -> Sequence[Pair]:
    """The pairs of the split `train` or `test`, in the file's order. `frame`, `bars` and `order` override detection.

    A pair whose image is missing is left out with a warning; a table that cannot be read in full is an error.
    """
    reading = read_split(Path(root).expanduser(), split, validate(ReadOptions, options))
    lenient = [replace(x, severity="warning") if x.kind == "missing image" else x for x in reading.problems]
    warn_or_refuse(lenient if reading.split.pairs else reading.problems, skip_bad=False)
    if not reading.split.pairs:
        raise no_pairs(root, split, reading)
    return reading.split.pairs


def no_pairs(root: str | PathLike[str], split: str, reading: Reading) -> UserError:
    if reading.split.photos:
        return UserError(
            f"{root}: no two of its {split} photos show the same outfit. Put each outfit's photos into a subfolder, "
            "or train on single photos with experiment=unpaired."
        )
    return UserError(
        f"{root}: its {split} split is empty ({reading.layout}). docs/data.md says what each layout needs."
    )
