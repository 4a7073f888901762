"""Reads a video as a player shows it: turned, mirrored and stretched as its tags say, each frame at its own time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import Interpolation
from PIL import Image

from gpa.data.canvas import Size
from gpa.data.images import MAX_PIXELS
from gpa.data.poses.pose import OTHER_SIDE, make_pose
from gpa.errors import UserError

VIDEO_SUFFIXES: tuple[str, ...] = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv")
VIDEO_SUFFIXES += (".mts", ".m2ts", ".flv", ".3gp", ".ogv", ".mxf")
MAX_FRAMES = 200_000  # in one clip
SCALING = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT  # else white becomes 253
_THUMBNAILS, _THUMBNAIL_SIDE = 32, 128  # at most


@dataclass(frozen=True)
class Orientation:
    """How a stored picture is shown: its axes are swapped or not, and then each is flipped or not."""

    swap: bool = False
    flip_x: bool = False
    flip_y: bool = False

    def size(self, size: Size) -> Size:
        return size[::-1] if self.swap else size

    def pixels(self, frame: Any, size: Size) -> np.ndarray:
        """A decoded frame as it is shown, RGB (H, W, 3) of this `size`."""
        width, height = self.size(size)
        pixels = frame.to_ndarray(width=width, height=height, format="rgb24", interpolation=SCALING, threads=1)
        pixels = pixels.swapaxes(0, 1) if self.swap else pixels
        return pixels[:: -1 if self.flip_y else 1, :: -1 if self.flip_x else 1]

    def poses(self, poses: np.ndarray, size: Size, shown: Size) -> np.ndarray:
        """Poses (n, 18, 3) on a stored picture of `size`, in the pixels of the `shown` one."""
        shares = (poses[..., :2] + 0.5) / size
        shares = shares[..., ::-1] if self.swap else shares
        points = np.where((self.flip_x, self.flip_y), 1 - shares, shares) * shown - 0.5
        poses = make_pose(points, poses[..., 2])
        return poses[:, OTHER_SIDE] if self.swap ^ self.flip_x ^ self.flip_y else poses


@dataclass(frozen=True)
class Video:
    """What one pass through a video tells. Times are in seconds from its first frame."""

    path: Path
    stored_size: Size
    orientation: Orientation
    size: Size  # as it is shown
    times: np.ndarray
    duration: float
    rate: float
    thumbnails: dict[int, np.ndarray]  # of evenly spread frames, by their number

    @staticmethod
    def scan(path: Path) -> "Video":
        with _opened(path) as (stream, frames):
            stamps: list[float | None] = []
            thumbnails, stride = {}, 1
            for number, frame in enumerate(frames):
                if max(number + 1, stream.frames) > MAX_FRAMES:
                    raise UserError(f"{path}: it has more than {MAX_FRAMES:,} frames. Cut it into parts.")
                if not number:
                    orientation, stored = _orientation(path, frame), (frame.width, frame.height)
                    size = orientation.size((max(1, round(stored[0] * (stream.sample_aspect_ratio or 1))), stored[1]))
                    if max(size[0] * size[1], stored[0] * stored[1]) > MAX_PIXELS:
                        raise UserError(
                            f"{path}: its frames have more than {MAX_PIXELS:,} pixels. Save a smaller copy."
                        )
                    width, height = (max(2, side * _THUMBNAIL_SIDE // max(size)) for side in size)
                if number % stride == 0:
                    thumbnails[number] = orientation.pixels(frame, (width, height))
                if len(thumbnails) > _THUMBNAILS:
                    thumbnails, stride = dict(list(thumbnails.items())[::2]), 2 * stride
                stamps.append(frame.time)
            if not stamps:
                raise _unreadable(path)
            # A clip of varying rate may claim a very high one.
            rate = float(stream.guessed_rate if 0 < (stream.guessed_rate or 0) <= 60 else stream.average_rate or 25)
            stated_end = float((stream.duration or 0) * (stream.time_base or 0))
        times = np.array(stamps, float) - (stamps[0] or 0)
        if not (np.diff(times, prepend=-1) > 0).all():  # without usable timestamps, players go by the rate
            times = np.arange(len(times)) / rate
        last_end = times[-1] + float((frame.duration or 0) * (frame.time_base or 0))
        duration = max(times[-1] + 1 / rate, min(last_end, stated_end))
        return Video(path, stored, orientation, size, times, duration, rate, thumbnails)

    def frames(self) -> Iterator[Image.Image]:
        with _opened(self.path) as (_, frames):
            yield from (Image.fromarray(self.orientation.pixels(frame, self.size)) for frame in frames)

    def shown_at(self, seconds: np.ndarray) -> np.ndarray:
        """The numbers of the frames on the screen at these times, give or take half a frame."""
        return np.searchsorted(self.times, seconds + 0.499 / self.rate, "right") - 1


def _orientation(path: Path, frame: Any) -> Orientation:
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return Orientation()
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()  # (x, y) is shown at (ax + cy, bx + dy)
    if min(abs(a), abs(b)) > 0.02 * max(abs(a), abs(b)):
        raise UserError(f"{path}: it is tagged to be shown at a slant. Save it upright, as ffmpeg does by default.")
    return Orientation(True, c < 0, b < 0) if abs(b) > abs(a) else Orientation(False, a < 0, d < 0)


def _unreadable(path: Path) -> UserError:
    return UserError(f"{path}: cannot be read as a video. Replace it with a whole one, such as H.264 in MP4.")


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Iterator[Any]]]:
    """A file's video stream and its frames."""
    try:
        with av.open(str(path.resolve()), options={"protocol_whitelist": "file"}, metadata_errors="ignore") as file:
            if (stream := file.streams.best("video")) is None:
                raise _unreadable(path)
            yield stream, file.decode(stream)
    except av.FFmpegError as error:
        raise _unreadable(path) from error
