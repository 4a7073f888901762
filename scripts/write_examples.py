"""Writes files to try a model on: a built-in figure that no model has trained on, a new pose, and a motion."""

import json
import sys
from pathlib import Path

import numpy as np

from gpa.data.figures import figure_split
from gpa.data.figures.drawing import random_joints
from gpa.data.poses.files import as_openpose
from gpa.data.poses.pose import make_pose
from gpa.storage import save_image, write_text

SIZE = 256, 256


def main(folder: Path) -> None:
    photo, other = figure_split("test", SIZE).photos[:2]
    save_image(folder / "photo.png", photo.image())
    write_text(folder / "photo_keypoints.json", json.dumps(as_openpose([photo.pose])))
    write_text(folder / "pose.json", json.dumps(as_openpose([other.pose])))
    stops = [random_joints(np.random.default_rng(seed), SIZE) for seed in range(4)]
    shares = (1 - np.cos(np.linspace(0, np.pi, 20, endpoint=False))) / 2
    motion = [stops[n - 1] + share * (stops[n] - stops[n - 1]) for n in range(len(stops)) for share in shares]
    write_text(folder / "motion.json", json.dumps([as_openpose([make_pose(joints)]) for joints in motion]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
