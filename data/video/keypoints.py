"""Finds a clip's keypoint files, and follows one person through them."""

import re
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np
from PIL import Image
from tqdm import tqdm

from gpa.data.canvas import Size
from gpa.data.files import list_files
from gpa.data.poses.checking import without_strays
from gpa.data.poses.files import MIN_CONFIDENCE, KeypointFile, is_keypoint_name
from gpa.data.poses.orders import Order
from gpa.data.poses.pose import Pose, extent, make_pose, prominence
from gpa.data.video.decoding import read_frames
from gpa.errors import UserError

MIN_JOINTS = 4  # fewer are no figure
_FRAME_FILE = re.compile(r"(.+?)(?:\.\d+|[_-]\d{3,})(?:_keypoints|_candidate)?\.(?:json|txt|npy)", re.IGNORECASE)
_LABEL_FILE = re.compile(r"(.+)_\d+\.txt")  # Ultralytics'
_NUMBER = re.compile(r"(\d{1,12})\D*$")
_FORGOTTEN_AFTER = 300  # frames


FindPeople = Callable[[Image.Image], list[Pose]]


class NoKeypoints(UserError):
    pass


def detect_sequence(video: Path, find_people: FindPeople) -> dict[int, list[Pose]]:
    frames = tqdm(read_frames(video), f"Detecting in {video.name}", unit="frame", leave=False, disable=None)
    return {number: find_people(Image.fromarray(frame)) for number, frame in enumerate(frames)}


def find_keypoints(video: Path, folder: Path | None) -> list[Path]:
    """A video's keypoint files, in `folder` or beside it: NAME.json, or OpenPose's for each frame.

    Those may lie loose, or in a folder NAME.
    """
    folder = folder or video.parent
    for name in (
        f"{video.stem}.json",
        f"{video.stem}_keypoints.json",
        f"{video.name}.json",
        f"results_{video.stem}.json",
        f"{video.stem}.npy",
    ):
        if (folder / name).is_file():
            return [folder / name]
    if (own := folder / video.stem).is_dir():
        files = [own / name for name in list_files(own) if is_keypoint_name(name)]
    else:
        files = [folder / name for name in _loose_frame_files(folder).get(video.stem, ())]
    if not files:
        raise NoKeypoints(
            f"{video}: it has no keypoints in {folder}. Add {video.stem}.json there, or pass --keypoints DIR."
        )
    return files


def read_sequence(
    files: list[Path], size: Size, order: Order, own: bool = True, least: float = MIN_CONFIDENCE
) -> dict[int, list[Pose]]:
    """The people in each numbered frame. The number is in the `image_id`, or for a file each in the file's name."""
    frames: dict[int, list[Pose]] = {}
    for path in files:
        file = KeypointFile.read(path)
        for name in file.images or ["0"]:
            label = path.stem if len(files) > 1 else name if len(file.images) > 1 or _NUMBER.search(name) else "0"
            if not (match := _NUMBER.search(label.removesuffix(".0"))) or int(match[1]) in frames:
                raise UserError(f"{path}: {label} has no frame number of its own. Number the frames from 0.")
            frames[int(match[1])] = file.people(name, size, order, own, least)
    return frames


def follow(frames: dict[int, list[Pose]], min_confidence: float) -> dict[int, Pose]:
    """The person who is most prominent over the whole clip, in the frames that show them, without stray joints."""
    track = _most_prominent(frames, min_confidence)
    return dict(zip(track, without_strays(np.array(list(track.values()))), strict=True))


def _most_prominent(frames: dict[int, list[Pose]], min_confidence: float) -> dict[int, Pose]:
    figures = {}
    for number in sorted(frames):
        sure = (make_pose(pose[:, :2], pose[:, 2] * (pose[:, 2] >= min_confidence)) for pose in frames[number])
        if people := [pose for pose in sure if np.count_nonzero(pose[:, 2]) >= MIN_JOINTS]:
            figures[number] = people
    if all(len(people) == 1 for people in figures.values()):
        return {number: people[0] for number, people in figures.items()}

    tracks: list[dict[int, Pose]] = []
    for number, people in figures.items():
        alive = [(track, last) for track in tracks if number - (last := next(reversed(track))) < _FORGOTTEN_AFTER]
        moves = sorted(
            (move, t, p)
            for t, (track, last) in enumerate(alive)
            for p, pose in enumerate(people)
            if (move := _move(track[last], pose)) < 0.25
        )
        unmatched = set(range(len(people)))
        for _, t, p in moves:
            if p in unmatched and number not in alive[t][0]:
                alive[t][0][number] = people[p]
                unmatched.remove(p)
        tracks += [{number: people[p]} for p in sorted(unmatched)]
    return max(tracks, key=lambda track: sum(map(prominence, track.values())))


def _move(before: Pose, after: Pose) -> float:
    """How far the joints that both have moved, as a share of the figure's size."""
    shared = (before[:, 2] > 0) & (after[:, 2] > 0)
    if not shared.any():
        return np.inf
    return float(np.linalg.norm(before[shared, :2] - after[shared, :2], axis=1).mean()) / (1 + extent(before))


@lru_cache(maxsize=16)
def _loose_frame_files(folder: Path) -> dict[str, list[str]]:
    files = defaultdict(list)
    for path in sorted(folder.glob("*")):
        if match := _FRAME_FILE.fullmatch(path.name) or _LABEL_FILE.fullmatch(path.name):
            files[match[1]].append(path.name)
    return files
