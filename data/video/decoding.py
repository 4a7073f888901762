"""Reads a video's frames with OpenCV."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from gpa.data.images import MAX_PIXELS
from gpa.errors import UserError, first_line

VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv")


def load_opencv() -> ModuleType:
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")  # a bad clip gets our message instead
    os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")
    try:
        import cv2
    except ImportError as error:
        raise UserError(
            f"OpenCV does not load ({first_line(error)}). On a machine without a display, run: "
            "pip uninstall -y opencv-python opencv-contrib-python && pip install opencv-python-headless"
        ) from error
    return cv2


def frame_rate(path: Path) -> float | None:
    with _opened(path) as (cv2, capture):
        rate = capture.get(cv2.CAP_PROP_FPS)
    return rate if 0 < rate <= 240 else None


def frame_times(path: Path) -> np.ndarray:
    """Each frame's timestamp, in seconds. A phone's clips vary in their rate."""
    with _opened(path) as (cv2, capture):
        return np.array([capture.get(cv2.CAP_PROP_POS_MSEC) / 1000 for _ in iter(capture.grab, False)])


def read_frames(path: Path) -> Iterator[np.ndarray]:
    """A video's frames as upright RGB (H, W, 3), one at a time."""
    with _opened(path) as (cv2, capture):
        if capture.get(cv2.CAP_PROP_FRAME_WIDTH) * capture.get(cv2.CAP_PROP_FRAME_HEIGHT) > MAX_PIXELS:
            raise UserError(f"{path}: its frames have more than {MAX_PIXELS:,} pixels. Save a smaller copy.")
        found, frame = capture.read()
        if not found:
            raise UserError(f"{path}: cannot be read as a video. Replace it with a whole one, such as H.264 in MP4.")
        while found:
            yield cv2.cvtColor(frame, cv2.COLOR_BGR2RGB)
            found, frame = capture.read()


@contextmanager
def _opened(path: Path) -> Iterator[tuple[ModuleType, Any]]:
    cv2 = load_opencv()
    capture = cv2.VideoCapture(str(path.resolve()), cv2.CAP_FFMPEG)
    try:
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 1)  # OpenCV 4.11 would leave a phone's clip on its side
        yield cv2, capture
    finally:
        capture.release()
