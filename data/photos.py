"""A photo with its pose, and a pair of them: what every layout's reader produces."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from gpa.data.canvas import AS_IT_IS, Bands, Framing, Placement, Size
from gpa.data.images import read_image, read_size
from gpa.data.maps import Map, MapSet
from gpa.data.poses.pose import Pose


class Photo(ABC):
    """One picture of one person. Nothing is read from the disk until it is asked for."""

    def __init__(self, path: Path | str, outfit: str | int, framing: Framing = AS_IT_IS) -> None:
        self.path, self.outfit, self.framing = Path(path) if isinstance(path, str) else path, str(outfit), framing
        self.pose_path = self.path  # the file to name in a message about the pose

    @property
    @abstractmethod
    def pose(self) -> Pose:
        """The pose (18, 3) in this file's pixels: x, y and confidence, which is 0 for a missing joint."""

    @property
    def doubts(self) -> list[str]:
        """The choices that reading the pose had to make."""
        return []

    @cached_property
    def size(self) -> Size:
        return read_size(self.path)

    @property
    def stem(self) -> str:
        """This photo's name in the file names of outputs."""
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

    def map(self, kind: Map) -> Bands:
        """One of its maps, which covers the whole file."""
        path = kind.find(self.stem, f"{self.path.parent.name}/{self.path.stem}", self.path.stem)
        return kind.read(path, self.size, path)

    def map_on_canvas(self, kind: Map, canvas_size: Size, as_file: bool = False) -> NDArray[np.uint8]:
        """A map (C, H, W) that lies over `on_canvas`, or `as_file` over the `image` once that is placed."""
        return Placement.fit(self.size, canvas_size, self.framing).map(self.map(kind))

    def __repr__(self) -> str:
        return f"Photo({str(self.path)!r})"


class FilePhoto(Photo):
    """A photo that is a whole image file."""

    def content(self) -> bytes:
        try:
            return self.path.read_bytes()
        except OSError:
            return super().content()  # which says what is wrong


class Reduced(Photo):
    """Another photo, at a lower height."""

    def __init__(self, photo: Photo, height: int) -> None:
        super().__init__(photo.path, photo.outfit, photo.framing)
        self._photo, self.size = photo, (max(1, round(photo.size[0] * height / photo.size[1])), height)
        self._placement = Placement(photo.size, (0, 0, *photo.size), self.size, (0, 0, *self.size))

    @property
    def pose(self) -> Pose:
        return self._placement.pose(self._photo.pose)

    def image(self, shrink: int = 1) -> Image.Image:
        return self._placement.image(self._photo.image(self._placement.shrink))

    def map(self, kind: Map) -> Bands:
        return self._photo.map(kind)


@dataclass(frozen=True, slots=True)
class Pair:
    """A source and a target photo. `others` are further sources; `group` is all of the outfit's, where known."""

    source: Photo
    target: Photo
    group: Sequence[Photo] = field(default=(), repr=False, compare=False)
    others: tuple[Photo, ...] = field(default=(), repr=False)

    @property
    def sources(self) -> tuple[Photo, ...]:
        return self.source, *self.others

    def sources_on_canvas(self, canvas_size: Size) -> tuple[NDArray[np.uint8], Pose]:
        """The sources' pixels (S, H, W, 3) and poses (S, 18, 3). Files are decoded in full, as `morph` does."""
        placed = [(Placement.fit(photo.size, canvas_size, photo.framing), photo) for photo in self.sources]
        pixels = np.stack([np.asarray(placement.image(photo.image())) for placement, photo in placed])
        return pixels, np.stack([placement.pose(photo.pose) for placement, photo in placed])

    def maps_on_canvas(self, maps: MapSet, canvas_size: Size, as_file: bool = False) -> list[dict[str, np.ndarray]]:
        """The sources' maps (S, C, H, W) and the target's (C, H, W), each by name."""
        sources = {name: np.stack([x.map_on_canvas(maps[name], canvas_size) for x in self.sources]) for name in maps}
        return [sources, {name: self.target.map_on_canvas(maps[name], canvas_size, as_file) for name in maps}]
