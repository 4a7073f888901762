"""DeepFashion for NTED and PIDM: img/, a text file for each pose in pose/, and lists with the target first."""

from functools import partial
from pathlib import Path

import numpy as np

from gpa.data.layouts.listed import Points, image_folder, join
from gpa.data.layouts.reading import Reading, ReadOptions
from gpa.data.names import FileIndex
from gpa.data.poses.files import choose_person, read_people
from gpa.data.poses.pose import points_of
from gpa.data.problems import Problem
from gpa.data.splits import ListedSplit
from gpa.data.tables.pairs import read_target_first_table


def read(root: Path, split: str, options: ReadOptions) -> Reading | None:
    if not any((root / f"{name}_pairs.txt").is_file() for name in ("train", "test")):
        return None
    table = root / f"{split}_pairs.txt"
    if not table.is_file():
        return Reading(f"NTED lists, but no {table.name}", "no keypoints", ListedSplit([]))
    problems: list[Problem] = []
    rows, poses = read_target_first_table(table, problems), FileIndex(root / "pose", ".txt")

    def pose_file(key: str) -> Points | None:
        return partial(text_points, poses.folder, found[0]) if len(found := poses.find(key)) == 1 else None

    images = image_folder([root / "img", root / "img_highres"], rows)
    return join(f"NTED list {table.name}, poses in pose/", table, rows, images, pose_file, options, problems)


def text_points(folder: Path, name: str) -> np.ndarray:
    return points_of(choose_person(next(iter(read_people(folder / name).values()), []))[0])
