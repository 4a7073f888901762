"""DeepFashion as PATN (176 px wide) and DSC (the same between bars) prepare it."""

import csv
import json
from pathlib import Path

import numpy as np

from gpa.data.canvas import DEEPFASHION, DEEPFASHION_WITH_BARS, Framing
from gpa.data.images import read_size
from gpa.data.photos import Pair, Photo
from gpa.data.pose import Pose, make_pose
from gpa.errors import UserError

_FRAMINGS = {(176, 256): DEEPFASHION, (256, 256): DEEPFASHION_WITH_BARS}


class _TablePhoto(Photo):
    def __init__(self, path: Path, framing: Framing, pose: Pose) -> None:
        super().__init__(path, path.stem.rpartition("_")[0], framing)
        self._pose = pose

    @property
    def pose(self) -> Pose:
        return self._pose


def read(root: Path, split: str) -> list[Pair]:
    tables = [next(root.glob(f"fas*ion-*{kind}-{split}.csv"), None) for kind in ("pairs", "annotation")]
    if tables[0] is None or tables[1] is None:
        return []
    poses = {}
    with tables[1].open(encoding="utf-8-sig") as lines:
        for row in csv.DictReader(lines, delimiter=":"):
            points = np.array([json.loads(row["keypoints_x"]), json.loads(row["keypoints_y"])]).T
            poses[row["name"]] = make_pose(points, (points != -1).any(1))
    first = root / split / next(iter(poses))
    if (framing := _FRAMINGS.get(read_size(first))) is None:
        raise UserError(f"{first}: it is neither 176 × 256 nor 256 × 256. Use the images prepared for PATN or DSC.")
    photos = {name: _TablePhoto(root / split / name, framing, pose) for name, pose in poses.items()}
    with tables[0].open(encoding="utf-8-sig") as lines:
        return [Pair(photos[row["from"]], photos[row["to"]]) for row in csv.DictReader(lines)]
