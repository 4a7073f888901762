"""Follows one person through a clip: among others, past stray joints, and with a steady crop."""

from dataclasses import dataclass, field

import numpy as np

from gpa.data.canvas import Box, Size
from gpa.data.poses.pose import LIMBS, Pose, extent, make_pose, points_of, prominence

MIN_JOINTS = 4  # fewer are no figure
_FORGOTTEN_AFTER = 300  # frames
_MOST_ABSENT = 32  # tracks that wait for their person
_MOST_MOVE = 0.25  # of the figure's size, from one sighting to the next
_STRETCHED = 2.5  # times its usual length, from which a limb is no limb
_MARGINS = np.array([[0.06, 0.14], [0.06, 0.08]])  # left and top, right and bottom, as shares of the figure's extent
_PAN_FRAMES = 30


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


def without_strays(poses: np.ndarray) -> np.ndarray:
    """A sequence (n, 18, 3) without the joints that, in some frame, stretch their limbs out of all proportion."""
    if len(poses) < 3:
        return poses
    points, (starts, ends) = points_of(poses), np.transpose(LIMBS)
    lengths = np.ma.masked_invalid(np.linalg.norm(points[:, starts] - points[:, ends], axis=2))
    usual = np.ma.median(lengths, 0)
    zoom = np.ma.median(lengths / usual, 1)[:, None]  # the figure may come closer
    size = np.median([extent(pose) for pose in poses if pose[:, 2].any()] or 0)
    long = (lengths > zoom * np.ma.maximum(_STRETCHED * usual, 0.6 * size)).filled(False)
    # Of a long limb's ends, the stray one lies further from the rest of the figure.
    known = np.ma.masked_invalid(points)
    away = np.linalg.norm((known - np.ma.median(known, 1)[:, None]).filled(0), axis=2)
    frames, limbs = np.nonzero(long)
    strays = np.where(away[frames, starts[limbs]] > away[frames, ends[limbs]], starts[limbs], ends[limbs])
    poses = poses.copy()
    poses[frames, strays] = 0
    return poses


def steady_boxes(poses: np.ndarray, frame_size: Size, aspect: float) -> list[Box]:
    """For each of the poses (n, 18, 3), a box of one size and of this width / height.

    The box stands still, unless following a figure that walks about makes it much smaller; then it pans slowly.
    It stays inside the frame where it can.
    """
    points = points_of(poses)
    low, high = np.nanmin(points, 1), np.nanmax(points, 1)
    margins = _MARGINS * np.median(np.linalg.norm(high - low, axis=1))
    low, high = low - margins[0], high + margins[1]

    def boxes_along(path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Percentiles, so that one stray detection does not widen the whole clip.
        before, after = np.percentile(low - path, 1, axis=0), np.percentile(high - path, 99, axis=0)
        height = max((after - before)[1], (after - before)[0] / aspect, 16)
        size = np.round([height * aspect, height])
        spare = frame_size - size
        return np.round(np.clip(path + (before + after - size) / 2, np.minimum(spare, 0), np.maximum(spare, 0))), size

    still, panning = boxes_along(np.zeros_like(low)), boxes_along(smoothed_path((low + high) / 2))
    corners, size = panning if panning[1][1] < 0.6 * still[1][1] else still
    return [(int(x), int(y), int(x + size[0]), int(y + size[1])) for x, y in corners]


def smoothed_path(path: np.ndarray) -> np.ndarray:
    window = np.hanning(2 * _PAN_FRAMES + 1)
    padded = np.pad(path, ((_PAN_FRAMES, _PAN_FRAMES), (0, 0)), "reflect", reflect_type="odd")
    return np.column_stack([np.convolve(axis, window / window.sum(), "valid") for axis in padded.T])
