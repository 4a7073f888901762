"""The poses that drive an animation: read from files or a video, bridged and smoothed."""

import logging
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gpa.data.canvas import Size
from gpa.data.files import list_files
from gpa.data.poses.files import is_keypoint_name
from gpa.data.poses.pose import Pose, make_pose, points_of, pose_of
from gpa.data.video.alignment import FindPeople, KeypointOptions, figure_in, figure_of, find_keypoints, numbered_frames
from gpa.data.video.decoding import MAX_FRAMES, VIDEO_SUFFIXES, Video
from gpa.data.video.following import smoothed_path
from gpa.errors import UserError

RATE = 25.0  # of keypoints without a video
_log = logging.getLogger(__name__)


def read_motion(
    path: Path, size: Size, options: KeypointOptions, find_people: FindPeople, rate: float | None = None
) -> tuple[np.ndarray, Size | None, float]:
    """Poses (n, 18, 3) at an even rate, some of them empty; a video's size; and that rate. `size` is the source's.

    A video keeps its length at any `rate`, and so do keypoints whose own rate is given.
    """
    video = Video.scan(path) if path.suffix.lower() in VIDEO_SUFFIXES and not path.is_dir() else None
    if video is None:
        motion, own_rate = _from_files(path, size, options), options.keypoint_fps or rate or RATE
        duration = len(motion) / own_rate
    else:
        poses = figure_of(video, find_keypoints(path, None), options, find_people, exact=False)
        motion, own_rate, duration = _as_array(path, poses, len(video.times)), video.rate, video.duration
    rate = rate or own_rate
    if (count := max(1, round(duration * rate))) > MAX_FRAMES:
        raise UserError(f"{path}: it would take more than {MAX_FRAMES:,} frames. Cut it into parts, or lower --fps.")
    seconds = np.arange(count) / rate
    motion = motion[video.shown_at(seconds) if video else (seconds * own_rate + 1e-6).astype(int)]
    if not motion.any():
        raise _nobody(path)
    return motion, video.size if video else None, rate


def _from_files(path: Path, size: Size, options: KeypointOptions) -> np.ndarray:
    """A pose for each numbered frame. Without a rate, frames that are numbered in steps follow each other."""
    if options.keypoint_frame or options.first_frame is not None:
        raise UserError(f"{path} is no video, so --keypoint-frame and --first-frame have no effect. Leave them out.")
    files = [path / name for name in list_files(path) if is_keypoint_name(name)] if path.is_dir() else [path]
    if not (frames := numbered_frames(files)):
        raise _nobody(path)
    figure = figure_in(frames, size, options.order, options.min_confidence, path, own=False)
    first = min(frames)
    step = 1 if options.keypoint_fps else max(1, int(np.gcd.reduce(np.array(list(frames)) - first)))
    if (count := (max(frames) - first) // step + 1) > MAX_FRAMES:
        raise UserError(f"{path}: its frame numbers span more than {MAX_FRAMES:,}. Number the frames from 0.")
    return _as_array(path, {(number - first) // step: pose for number, pose in figure.items()}, count)


def _as_array(path: Path, poses: dict[int, Pose], count: int) -> np.ndarray:
    """Poses by frame as (count, 18, 3). If only every nth frame has one, those between are interpolated."""
    if not poses:
        raise _nobody(path)
    motion = np.zeros((count, 18, 3), np.float32)
    motion[list(poses)] = list(poses.values())
    spacing = int(np.diff(list(poses)).min()) if len(poses) > 1 else 1
    return pose_of(_bridged(motion, spacing)) if spacing > 1 else motion


def _nobody(path: Path) -> UserError:
    return UserError(f"{path}: none of its frames shows a person. Give a video, or keypoint files, of one.")


def _bridged(poses: np.ndarray, max_gap: int) -> np.ndarray:
    """The poses' points (n, 18, 2), with each joint interpolated through gaps of up to `max_gap` frames."""
    frames, points = np.arange(len(poses)), points_of(poses).astype(np.float64)
    for track in points.swapaxes(0, 1):
        if len(seen := np.flatnonzero(~np.isnan(track[:, 0]))) > 1:
            after = np.searchsorted(seen, frames).clip(1, len(seen) - 1)
            short = (seen[0] < frames) & (frames < seen[-1]) & (seen[after] - seen[after - 1] <= max_gap + 1)
            track[short] = np.column_stack([np.interp(frames[short], seen, axis[seen]) for axis in track.T])
    return points


def steady(poses: np.ndarray, max_gap: int, sigma: float) -> np.ndarray:
    """Bridge each joint's gaps of up to `max_gap` frames, and smooth it over `sigma` frames.

    Through a longer gap a joint stays missing, and a whole figure holds its last pose, or at the start its first.
    """
    points = _bridged(poses, max_gap)
    present = ~np.isnan(points[..., :1])
    if sigma:
        smooth = partial(gaussian_filter1d, sigma=sigma, axis=0, mode="nearest")
        points = np.where(present, smooth(np.nan_to_num(points)) / smooth(1.0 * present).clip(min=1e-9), np.nan)
    shown = present.any((1, 2))
    if held := int((~shown).sum()):
        _log.info("%d frames have no pose; the nearest before them is held.", held)
    return pose_of(points)[np.maximum.accumulate(np.where(shown, np.arange(len(poses)), shown.argmax()))]


def followed(poses: np.ndarray) -> np.ndarray:
    """The poses as a camera sees them that pans with a figure who walks further than their own size."""
    points = points_of(poses)
    low, high = np.nanmin(points, 1), np.nanmax(points, 1)
    path = smoothed_path((low + high) / 2)
    if np.ptp(path, axis=0).max() < 0.5 * np.median(np.linalg.norm(high - low, axis=1)):
        return poses
    return make_pose(poses[..., :2] - (path - path[0])[:, None], poses[..., 2])
