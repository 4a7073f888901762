"""The poses that drive an animation: read from files or a video, bridged and smoothed."""

import logging
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gpa.data.canvas import Size
from gpa.data.files import list_files
from gpa.data.poses.checking import IMPLAUSIBLE, looks_scrambled
from gpa.data.poses.files import MIN_CONFIDENCE, is_keypoint_name
from gpa.data.poses.orders import Order
from gpa.data.poses.pose import points_of
from gpa.data.video.cropping import smoothed_path
from gpa.data.video.decoding import VIDEO_SUFFIXES, frame_rate, frame_times, read_frames
from gpa.data.video.keypoints import NoKeypoints, detect_sequence, find_keypoints, follow, read_sequence
from gpa.data.video.store import MAX_FRAMES
from gpa.errors import UserError
from gpa.inference.detector import Detector

_log = logging.getLogger(__name__)


def read_motion(
    path: Path, size: Size, order: Order, detector: Detector
) -> tuple[np.ndarray, Size | None, float | None]:
    """Poses (n, 18, 3), some of them empty; and for a video, its size and frame rate. `size` is the source's."""
    video_size, rate = None, None
    if path.suffix.lower() in VIDEO_SUFFIXES and not path.is_dir():
        height, width = next(read_frames(path)).shape[:2]
        video_size, rate = (width, height), frame_rate(path)
        try:
            people = read_sequence(find_keypoints(path, None), video_size, order)
        except NoKeypoints:
            people = detect_sequence(path, detector.people)
    else:
        names = list(filter(is_keypoint_name, list_files(path))) if path.is_dir() else [""]
        people = read_sequence([path / name for name in names], size, order, own=False)
    poses = follow(people, MIN_CONFIDENCE)
    if not poses:
        raise UserError(f"{path}: none of its frames shows a person. Give a video, or keypoint files, of one.")
    if np.mean([looks_scrambled(pose) for pose in poses.values()]) > 0.5:
        _log.warning("warning: %s: %s", path, IMPLAUSIBLE)
    # Frames that were numbered in steps, such as every fifth, follow each other.
    numbers = np.array(list(poses)) - min(poses)
    numbers //= (step := max(1, np.gcd.reduce(np.array(list(people)) - min(people))))
    if numbers[-1] >= MAX_FRAMES:
        raise UserError(f"{path}: its frame numbers span more than {MAX_FRAMES:,}. Number the frames from 0.")
    motion = np.zeros((numbers[-1] + 1, 18, 3), np.float32)
    motion[numbers] = list(poses.values())
    if rate:
        motion = _evenly(motion, frame_times(path)[min(poses) :: step], rate / step)
    return motion, video_size, rate


def _evenly(poses: np.ndarray, times: np.ndarray, rate: float) -> np.ndarray:
    """The poses at an even `rate`, each as the frame that is on the screen then, if their `times` are not even."""
    times = times[: len(poses)] - times[:1]
    if len(times) < len(poses) or (np.diff(times) <= 0).any() or abs(times * rate - np.arange(len(times))).max() < 0.5:
        return poses
    ticks = np.arange(min(MAX_FRAMES, round(times[-1] * rate) + 1)) + 0.5
    return poses[np.searchsorted(times * rate, ticks, "right") - 1]


def steady(poses: np.ndarray, max_gap: int, sigma: float) -> np.ndarray:
    """Bridge each joint's gaps of up to `max_gap` frames, and smooth it over `sigma` frames.

    Through a longer gap a joint stays missing, and a whole figure holds its last pose.
    """
    frames, points = np.arange(len(poses)), points_of(poses).astype(np.float64)
    for track in points.swapaxes(0, 1):
        if len(seen := np.flatnonzero(~np.isnan(track[:, 0]))) > 1:
            after = np.searchsorted(seen, frames).clip(1, len(seen) - 1)
            short = (seen[0] < frames) & (frames < seen[-1]) & (seen[after] - seen[after - 1] <= max_gap + 1)
            track[short] = np.column_stack([np.interp(frames[short], seen, axis[seen]) for axis in track.T])
    present = ~np.isnan(points[..., :1])
    if sigma:
        sums, weights = (
            gaussian_filter1d(x, sigma, axis=0, mode="nearest") for x in (np.nan_to_num(points), 1.0 * present)
        )
        points = sums / np.maximum(weights, 1e-9)
    shown = present.any((1, 2))
    if held := int((~shown).sum()):
        _log.warning(
            "warning: %d frames show no figure for longer than the gap that is bridged; the pose is held.", held
        )
    result = np.where(present, np.concatenate([points, present], 2), 0).astype(np.float32)
    return result[np.maximum.accumulate(frames * shown)]


def followed(poses: np.ndarray) -> np.ndarray:
    """The poses as a camera sees them that pans with a figure who walks further than their own size."""
    points = points_of(poses)
    low, high = np.nanmin(points, 1), np.nanmax(points, 1)
    path = smoothed_path((low + high) / 2)
    if np.ptp(path, axis=0).max() < 0.5 * np.median(np.linalg.norm(high - low, axis=1)):
        return poses
    shift = np.pad(path - path[0], ((0, 0), (0, 1)))[:, None]
    return np.where(poses[..., 2:] > 0, poses - shift, 0).astype(np.float32)
