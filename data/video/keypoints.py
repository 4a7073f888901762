"""Finds a clip's keypoint files, and follows one person through them."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np
from PIL import Image

from gpa.data.canvas import Size
from gpa.data.files import list_files, read_bytes
from gpa.data.poses.checking import IMPLAUSIBLE, looks_scrambled, without_strays
from gpa.data.poses.files import KeypointFile, is_keypoint_name
from gpa.data.poses.orders import Order
from gpa.data.poses.pose import Pose, extent, make_pose, prominence
from gpa.data.video.decoding import MAX_FRAMES
from gpa.errors import UserError

MIN_JOINTS = 4  # fewer are no figure
_FRAME_FILE = re.compile(r"(.+?)(?:\.\d+|[_-]\d{3,})(?:_keypoints|_candidate)?\.(?:json|txt|npy)", re.IGNORECASE)
_LABEL_FILE = re.compile(r"(.+)_\d+\.txt")  # Ultralytics'
_NUMBER = re.compile(r"(\d{1,12})\D*$")
_FORGOTTEN_AFTER = 300  # frames
_MOST_ABSENT = 32  # tracks that wait for their person
_MOST_MOVE = 0.25  # of the figure's size, from one sighting to the next
_ID = re.compile(rb'"(?:image_id|frame_id|frame)":\s*([^,}]+)')  # counts frames far sooner than parsing them

FindPeople = Callable[[Image.Image], list[Pose]]
NumberedFrames = dict[int, tuple[KeypointFile, str]]
"""Each frame's file and its image in it, by the frame's number."""


def find_keypoints(video: Path, folder: Path | None) -> list[Path]:
    """A video's keypoint files, if any, in `folder` or beside it: NAME.json, or OpenPose's for each frame.

    Those may lie loose, or in a folder NAME.
    """
    folder, stem = folder or video.parent, video.stem
    for name in (f"{stem}.json", f"{stem}_keypoints.json", f"{video.name}.json", f"results_{stem}.json", f"{stem}.npy"):
        if (folder / name).is_file():
            return [folder / name]
    if (own := folder / stem).is_dir():
        return [own / name for name in list_files(own) if is_keypoint_name(name)]
    return [folder / name for name in _loose_frame_files(folder, folder.stat().st_mtime_ns).get(stem, ())]


def numbered_frames(files: list[Path]) -> NumberedFrames:
    """Each frame's entry in the files. Its number is in the `image_id`, or for a file each in the file's name."""
    if len(files) > MAX_FRAMES or (len(files) == 1 and len(set(_ID.findall(read_bytes(files[0])))) > MAX_FRAMES):
        raise _too_long(files[0])
    frames: NumberedFrames = {}
    for path in files:
        file = KeypointFile.read(path)
        for name in file.images or ["0"]:
            label = path.stem if len(files) > 1 else name if len(file.images) > 1 or _NUMBER.search(name) else "0"
            if not (match := _NUMBER.search(label.removesuffix(".0"))) or int(match[1]) in frames:
                raise UserError(f"{path}: {label} has no frame number of its own. Number the frames from 0.")
            frames[int(match[1])] = file, name
    if len(frames) > MAX_FRAMES:
        raise _too_long(files[0])
    return frames


def _too_long(path: Path) -> UserError:
    return UserError(f"{path}: these keypoints have more than {MAX_FRAMES:,} frames. Cut the clip into parts.")


def figure_in(
    frames: NumberedFrames, size: Size, order: Order, min_confidence: float, where: Path, own: bool = True
) -> dict[int, Pose]:
    """The most prominent person in these frames, for a picture of `size`. `own` is as in `KeypointFile.people`."""
    people = {number: file.people(name, size, order, own, min_confidence) for number, (file, name) in frames.items()}
    figure = follow(people, min_confidence)
    if 2 * sum(map(looks_scrambled, figure.values())) > len(figure):
        raise UserError(f"{where}: {IMPLAUSIBLE}")
    return figure


def follow(frames: dict[int, list[Pose]], min_confidence: float) -> dict[int, Pose]:
    """The person who is most prominent over the whole clip, in the frames that show them, without stray joints."""
    figures = {}
    for number in sorted(frames):
        sure = (make_pose(pose[:, :2], pose[:, 2] * (pose[:, 2] >= min_confidence)) for pose in frames[number])
        if people := [pose for pose in sure if np.count_nonzero(pose[:, 2]) >= MIN_JOINTS]:
            figures[number] = people
    if all(len(people) == 1 for people in figures.values()):
        poses = {number: people[0] for number, people in figures.items()}
    else:
        poses = _most_prominent(figures).poses
    return dict(zip(poses, without_strays(np.array(list(poses.values()))), strict=True))


@dataclass(eq=False)
class _Track:
    """One person's poses by frame, the last of those frames, and their summed prominence."""

    poses: dict[int, Pose] = field(default_factory=dict)
    last: int = -1
    prominence: float = 0


def _most_prominent(figures: dict[int, list[Pose]]) -> _Track:
    """Each person continues the nearest track. Few tracks outlive their person's absence, so the time is linear."""
    best = _Track()
    alive: list[_Track] = []
    for number, people in figures.items():
        alive = [track for track in alive if number - track.last < _FORGOTTEN_AFTER]
        moves = _moves(np.reshape([track.poses[track.last] for track in alive], (-1, 18, 3)), np.stack(people))
        tracks: dict[int, _Track] = {}
        for t, p in sorted(np.argwhere(moves < _MOST_MOVE).tolist(), key=lambda pair: moves[*pair]):
            if p not in tracks and alive[t].last != number:
                tracks[p], alive[t].last = alive[t], number
        for p, pose in enumerate(people):
            track = tracks.setdefault(p, _Track(last=number))
            track.poses[number] = pose
            track.prominence += prominence(pose)
        absent = sorted((track for track in alive if track.last != number), key=lambda track: -track.prominence)
        alive = [*tracks.values(), *absent[:_MOST_ABSENT]]
        best = max(best, *tracks.values(), key=lambda track: track.prominence)
    return best


def _moves(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each of the poses `before` and each `after`: how far their shared joints moved, over the figure's size."""
    shared = (before[:, None, :, 2] > 0) & (after[..., 2] > 0)
    distances = np.linalg.norm(before[:, None, :, :2] - after[..., :2], axis=3)
    means = np.where(shared.any(2), (distances * shared).sum(2) / shared.sum(2).clip(1), np.inf)
    return means / (1 + np.array([extent(pose) for pose in before]))[:, None]


@lru_cache(maxsize=16)
def _loose_frame_files(folder: Path, changed: int) -> dict[str, list[str]]:
    """A folder's numbered files by their video's name. The time at which it `changed` keeps the cache fresh."""
    files = defaultdict(list)
    for path in sorted(folder.glob("*")):
        if match := _FRAME_FILE.fullmatch(path.name) or _LABEL_FILE.fullmatch(path.name):
            files[match[1]].append(path.name)
    return files
