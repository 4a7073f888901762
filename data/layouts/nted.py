"""DeepFashion for NTED and PIDM: img/, a text file for each pose in pose/, and lists with the target first."""

from functools import partial
from pathlib import Path

import numpy as np

from gpa.data.layouts.listed import Points, image_folder, join, real_names
from gpa.data.layouts.pairing import has_torso, make_pairs
from gpa.data.layouts.reading import Reading, ReadOptions
from gpa.data.names import FileIndex, key_of, outfit_of
from gpa.data.poses.files import KeypointFile
from gpa.data.poses.pose import points_of
from gpa.data.problems import Problem
from gpa.data.splits import ListedSplit
from gpa.data.tables.pairs import read_target_first_table
from gpa.errors import UserError


def read(root: Path, split: str, options: ReadOptions, height: int | None) -> Reading | None:
    if not any((root / f"{name}_pairs.txt").is_file() for name in ("train", "test")):
        return None
    table = root / f"{split}_pairs.txt"
    problems: list[Problem] = []
    poses, layout = FileIndex(root / "pose", ".txt"), f"NTED list {table.name}, poses in pose/"
    if table.is_file():
        rows = read_target_first_table(table, problems)
    elif made := split == "train" and make_pairs(_not_for_test(root, poses, problems), table):
        rows, table, layout = made, poses.folder, "NTED's poses in pose/ but those of test_pairs.txt, paired by outfit"
    else:
        return Reading(f"NTED lists, but no {table.name}", "no keypoints", ListedSplit([]))

    def pose_file(name: str) -> Points | None:
        found = poses.find(key_of(name, images.folder.name))
        return partial(text_points, poses.folder, found[0]) if len(found) == 1 else None

    images = image_folder(root, split, rows, height)
    real_set = partial(real_names, root, split, images, partial(_posed, root, split, poses))
    return join(layout, table, rows, images, pose_file, real_set, options, problems)


def _posed(root: Path, split: str, poses: FileIndex) -> list[str]:
    """The split's pose files. An outfit is the test's if the test list names it."""
    rows = read_target_first_table(table, []) if (table := root / "test_pairs.txt").is_file() else []
    tested = {outfit_of(key_of(row.target, "img")) for row in rows}
    return [name for name in poses if (outfit_of(key_of(name)) in tested) == (split == "test")]


def _not_for_test(root: Path, poses: FileIndex, problems: list[Problem]) -> dict[str, tuple[str, int]]:
    """The training photos that have a torso, as `make_pairs` takes them."""
    photos = {}
    for name in _posed(root, "train", poses):
        try:
            if has_torso(text_points(poses.folder, name)):
                photos[key_of(name)] = f"{name[:-4]}.jpg", 0
        except UserError as error:
            problems.append(Problem.of(error, "unreadable pose", poses.folder / name))
    return photos


def text_points(folder: Path, name: str) -> np.ndarray:
    return points_of(KeypointFile.read(folder / name).one_pose(None, None, "auto")[0])
