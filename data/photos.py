"""A photo with its pose, and a pair of them: what every layout's reader produces."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from gpa.data.canvas import AS_IT_IS, Framing, Placement, Size
from gpa.data.images import read_image, read_size
from gpa.data.pose import Pose


class Photo(ABC):
    """One picture of one person. Nothing is read from the disk until it is asked for."""

    def __init__(self, path: Path, outfit: str, framing: Framing = AS_IT_IS) -> None:
        self.path, self.outfit, self.framing = path, outfit, framing

    @property
    @abstractmethod
    def pose(self) -> Pose:
        """(18, 3) in this file's pixels: x, y and confidence, which is 0 for a missing joint."""

    @property
    def pose_path(self) -> Path:
        """The file to name in a message about the pose."""
        return self.path

    @property
    def doubts(self) -> list[str]:
        """The choices that reading the pose had to make."""
        return []

    @cached_property
    def size(self) -> Size:
        return read_size(self.path)

    @property
    def stem(self) -> str:
        """Names this photo in the file names of outputs."""
        return self.path.stem

    def image(self, shrink: int = 1) -> Image.Image:
        """The whole file, perhaps up to `shrink` times smaller."""
        return read_image(self.path, shrink)

    def content(self) -> bytes:
        """Bytes that change whenever the picture does."""
        return self.image().tobytes()

    def on_canvas(self, canvas_size: Size) -> tuple[NDArray[np.uint8], Pose]:
        """The pixels (H, W, 3) and the pose, as a model of that size gets them."""
        placement = Placement.fit(self.size, canvas_size, self.framing)
        return np.array(placement.image(self.image(placement.shrink))), placement.pose(self.pose)

    def __repr__(self) -> str:
        return f"Photo({str(self.path)!r})"


class FilePhoto(Photo):
    """One that is a whole image file."""

    def content(self) -> bytes:
        try:
            return self.path.read_bytes()
        except OSError:
            return super().content()  # which says what is wrong


@dataclass(frozen=True, slots=True)
class Pair:
    source: Photo
    target: Photo
