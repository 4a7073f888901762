"""DeepFashion for NTED and PIDM: img/, a text file for each pose in pose/, and lists with the target first."""

from functools import partial
from pathlib import Path

import numpy as np

from gpa.data.layouts.listed import Points, image_folder, join
from gpa.data.layouts.pairing import has_torso, make_pairs
from gpa.data.layouts.reading import Reading, ReadOptions
from gpa.data.names import FileIndex, key_of, outfit_of
from gpa.data.poses.files import choose_person, read_people
from gpa.data.poses.pose import points_of
from gpa.data.problems import Problem
from gpa.data.splits import ListedSplit
from gpa.data.tables.pairs import read_target_first_table
from gpa.errors import UserError


def read(root: Path, split: str, options: ReadOptions) -> Reading | None:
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

    def pose_file(key: str) -> Points | None:
        return partial(text_points, poses.folder, found[0]) if len(found := poses.find(key)) == 1 else None

    images = image_folder([root / "img", root / "img_highres"], rows)
    return join(layout, table, rows, images, pose_file, options, problems)


def _not_for_test(root: Path, poses: FileIndex, problems: list[Problem]) -> dict[str, tuple[str, int]]:
    """The photos with a torso whose outfit the test list does not name, as `make_pairs` takes them."""
    tested = {outfit_of(key_of(row.target, "img")) for row in read_target_first_table(root / "test_pairs.txt", [])}
    photos = {}
    for key, name in poses:
        try:
            if outfit_of(key) not in tested and has_torso(text_points(poses.folder, name)):
                photos[key] = f"{name[:-4]}.jpg", 0
        except UserError as error:
            problems.append(Problem.of(error, "unreadable pose", poses.folder / name))
    return photos


def text_points(folder: Path, name: str) -> np.ndarray:
    return points_of(choose_person(next(iter(read_people(folder / name).values()), []))[0])
