"""The one mapping between a file's pixels and a canvas: crop, resize and pad, and back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from PIL import Image
from torch import Tensor

from gpa.data.poses.pose import Pose, make_pose

Size = tuple[int, int]
"""Width and height."""
Box = tuple[int, int, int, int]
"""Left, top, right and bottom, as pixel edges."""

WHITE = (255, 255, 255)


@dataclass(frozen=True)
class Framing:
    """How a file holds its picture."""

    bar: float = 0.0  # the share of the width that is padding on each side; negative for a picture cut narrow
    aspect: float | None = None  # the picture's true width / height, if the file may be stretched

    def box(self, size: Size) -> Box:
        bar = round(self.bar * size[0])
        return bar, 0, size[0] - bar, size[1]


AS_IT_IS = Framing()
DEEPFASHION = Framing(aspect=176 / 256)
DEEPFASHION_WITH_BARS = Framing(bar=40 / 256, aspect=176 / 256)


class Bands(NamedTuple):
    """A map's pixels (H, W, C), and how they are resized: labels by their nearest neighbour."""

    pixels: NDArray[np.uint8]
    resampling: Image.Resampling


@dataclass(frozen=True)
class Placement:
    """A crop, resize and pad: `box` of an image of `size` goes to `canvas_box` of a white canvas.

    `box` may reach outside the image.
    """

    size: Size
    box: Box
    canvas_size: Size
    canvas_box: Box

    @staticmethod
    def fit(size: Size, canvas_size: Size, framing: Framing = AS_IT_IS) -> "Placement":
        """The placement of the whole picture, as large as fits, in the middle of the canvas."""
        box = framing.box(size)
        aspect = framing.aspect or (box[2] - box[0]) / size[1]
        width = max(1, min(canvas_size[0], round(canvas_size[1] * aspect)))
        height = max(1, min(canvas_size[1], round(canvas_size[0] / aspect)))
        left, top = (canvas_size[0] - width) // 2, (canvas_size[1] - height) // 2
        return Placement(size, box, canvas_size, (left, top, left + width, top + height))

    def back(self) -> "Placement":
        """The inverse placement, from the canvas to the file."""
        return Placement(self.canvas_size, self.canvas_box, self.size, self.box)

    @property
    def shrink(self) -> int:
        """By how many whole times the image could be smaller, and still be twice as large as needed."""
        if min(self.box) < 0:
            return 1  # a box that reaches outside is cut from the whole image
        return max(1, min(a // (2 * b) for a, b in zip(_extent(self.box), _extent(self.canvas_box), strict=True)))

    def image(self, image: Image.Image) -> Image.Image:
        """An RGB image on the canvas. It may have been shrunk by a whole factor, as `read_image` does."""
        box, factor = None, round(max(self.size) / max(image.size))
        if factor > 1:
            box = self.box[0] / factor, self.box[1] / factor, self.box[2] / factor, self.box[3] / factor
        elif self.box != (0, 0, *image.size):
            image = _on_white(image, _extent(self.box), (-self.box[0], -self.box[1]))
        image = image.resize(_extent(self.canvas_box), Image.Resampling.BICUBIC, box, reducing_gap=12)
        return _on_white(image, self.canvas_size, self.canvas_box[:2])

    def map(self, bands: Bands) -> NDArray[np.uint8]:
        """A map of the image, which may have another size, on a canvas of zeros: (C, H, W)."""
        (height, width, channels), (left, top, right, bottom) = bands.pixels.shape, self.canvas_box
        box: Any = tuple(round(edge * (width, height)[n % 2] / self.size[n % 2]) for n, edge in enumerate(self.box))
        canvas = np.zeros((channels, *self.canvas_size[::-1]), np.uint8)
        for channel, band in zip(canvas, bands.pixels.transpose(2, 0, 1), strict=True):
            if not box == (0, 0, width, height) == (0, 0, right - left, bottom - top):
                band = Image.fromarray(band).crop(box).resize(_extent(self.canvas_box), bands.resampling)
            channel[top:bottom, left:right] = band
        return canvas

    def points(self, points: ArrayLike) -> np.ndarray:
        """Points (..., 2) of the image, on the canvas."""
        scale = np.divide(_extent(self.canvas_box), _extent(self.box))
        return ((np.add(points, 0.5) - self.box[:2]) * scale + self.canvas_box[:2] - 0.5).astype(np.float32)

    def pose(self, pose: Pose) -> Pose:
        return make_pose(self.points(pose[..., :2]), pose[..., 2])


def to_signed(pixels: Tensor) -> Tensor:
    """Pixels, uint8 (B, H, W, 3), as the networks take them: float32 (B, 3, H, W) in [−1, 1], channels-last."""
    return pixels.movedim(-1, -3).float() / 127.5 - 1


def to_pixels(images: Tensor) -> NDArray[np.uint8]:
    """Images (B, 3, H, W) in [−1, 1] as uint8 (B, H, W, 3) on the host: the inverse of `to_signed`."""
    return ((images.float().clamp(-1, 1) + 1) * 127.5).round().to(torch.uint8).permute(0, 2, 3, 1).cpu().numpy()


def _extent(box: Box) -> Size:
    return box[2] - box[0], box[3] - box[1]


def _on_white(image: Image.Image, size: Size, corner: tuple[int, int]) -> Image.Image:
    canvas = Image.new("RGB", size, WHITE)
    canvas.paste(image, corner)
    return canvas
