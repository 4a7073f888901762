"""Works out which frame a dataset's keypoints are in, and whether its images have bars.

File names do not tell: GFLA's tables have DSC's names and another frame. A wrong guess would shift every joint by
40 px, so a doubtful case is refused.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from PIL import Image

from gpa.data.canvas import AS_IT_IS, DEEPFASHION, DEEPFASHION_WITH_BARS, Framing, Size
from gpa.data.images import read_image, read_size
from gpa.data.poses.pose import share_inside
from gpa.errors import UserError

FrameName = Literal["256x176", "256x256", "128x64", "pixels"]
# The part of each frame that holds the picture: left, width, height.
_PICTURES: dict[FrameName, tuple[int, int, int]] = {
    "256x176": (0, 176, 256),
    "256x256": (40, 176, 256),
    "128x64": (0, 64, 128),
}
# Catalogue photos centre the figure, give or take 10 px in 176. Their median may be off by this share of the width.
_OFF_CENTRE = 0.09
_SAME_SHAPE = 0.03


@dataclass(frozen=True)
class KeypointFrame:
    """The frame of a dataset's keypoints, and how its usual file, of width / height `shape`, holds its picture."""

    name: FrameName
    framing: Framing
    shape: float | None = None

    def is_odd(self, size: Size) -> bool:
        """Whether a file has another shape than the usual one, to which the keypoints' frame was fitted."""
        return self.name != "pixels" and bool(self.shape and abs(size[0] / size[1] / self.shape - 1) > _SAME_SHAPE)

    def framing_of(self, size: Size) -> Framing:
        """A file's framing. Of a DeepFashion photo of an odd shape, the benchmark takes the middle at full height."""
        if not (self.framing.aspect and self.is_odd(size)):
            return self.framing
        return replace(self.framing, bar=(1 - self.framing.aspect * size[1] / size[0]) / 2)

    def to_file(self, points: np.ndarray, size: Size) -> np.ndarray:
        """Points (..., 2) in the pixels of a file of `size`, scaled as the projects that use these frames do."""
        if self.name == "pixels":
            return points
        (left, width, height), box = _PICTURES[self.name], self.framing_of(size).box(size)
        return (points - (left, 0)) * ((box[2] - box[0]) / width, size[1] / height) + (box[0], 0)

    def __str__(self) -> str:
        keypoints = {"pixels": "each image's pixels", "256x256": "256x256 between 40 px bars"}.get(self.name, self.name)
        return f"keypoints in {keypoints}, images {'with' if self.framing.bar else 'without'} bars"


@dataclass(frozen=True)
class Glance:
    """What one image says about bars."""

    size: Size
    side_content: bool  # it shows something where bars would be
    edges: bool  # its background changes where bars would end


def glance_at(path: Path) -> Glance:
    size = read_size(path)
    return replace(glance(read_image(path, min(size) // 256)), size=size)


def glance(image: Image.Image) -> Glance:
    grey = np.asarray(image.convert("L").resize((256, 256)), np.int16)
    busy_rows = np.ptp(np.stack([grey[:, :36], grey[:, -36:]]), axis=2) > 24
    steps = abs(np.median(grey[:, [38, 217, 30, 225]] - grey[:, [41, 214, 33, 222]], axis=0))
    return Glance(image.size, bool(busy_rows.mean() > 0.01), bool(steps[:2].min() > 1 + steps[2:].max()))


def decide_frame(
    where: Path,
    points: np.ndarray,
    images: Sequence[Glance],
    deepfashion: bool,
    frame: FrameName | Literal["auto"],
    bars: bool | Literal["auto"],
) -> KeypointFrame:
    """The frame of many poses' `points` (n, 18, 2), NaN where missing, judged with a sample of the `images`.

    `deepfashion` says that the names are DeepFashion's. `frame` and `bars` are the user's word.
    """
    size = _usual_size([image.size for image in images], deepfashion)
    side_content, edges = np.mean([(image.side_content, image.edges) for image in images], 0).tolist()
    aspect, points = size[0] / size[1], points[~np.isnan(points).all((1, 2))]
    square = abs(aspect - 1) < 0.02
    if bars == "auto":
        bars = square and side_content < 0.05 and (deepfashion or edges > 0.5)
        if square and deepfashion and (0.05 <= side_content < 0.15 or (bars and len(images) < 8 and edges < 0.5)):
            raise UserError(
                f"{where}: its images are square, and may be stretched or between bars. Look at one, then pass "
                "data.bars=true or data.bars=false."
            )

    def frame_named(name: FrameName) -> KeypointFrame:
        benchmark = name.startswith("256") or (name == "pixels" and deepfashion)
        return KeypointFrame(name, DEEPFASHION_WITH_BARS if bars else DEEPFASHION if benchmark else AS_IT_IS, aspect)

    if frame != "auto" or not len(points):
        return frame_named("pixels" if frame == "auto" else frame)
    names: list[FrameName] = []
    if deepfashion or bars or abs(aspect - 176 / 256) < 0.02:
        names += ["256x176", "256x256"]
    elif abs(aspect - 0.5) < 0.02:
        names.append("128x64")
    fitting = [frame_named(name) for name in [*names, "pixels"] if misfit(frame_named(name), points, size) is None]
    corners = np.array([[0.0, 0.0], [176.0, 256.0]])
    placed = [x.to_file(corners, size) for x in fitting]
    if fitting and np.allclose(placed, placed[0], atol=1):
        return fitting[0]
    if not fitting and not (deepfashion or bars or size == (176, 256)) and share_inside(points, size) > 0.8:
        return frame_named("pixels")  # other people's photos need not be centred
    centre, low = _centre_and_bottom(points)
    choices = " or ".join(f"data.frame={name}" for name in [x.name for x in fitting] or [*_PICTURES, "pixels"])
    raise UserError(
        f"{where}: the frame of its keypoints is {'ambiguous' if fitting else 'unknown'}. They centre on x = "
        f"{centre:.0f} and reach down to y = {low:.0f}, and the images are {size[0]} wide and {size[1]} high. Pass "
        f"{choices}, and look at the contact sheet of `gpa data check`."
    )


def _usual_size(sizes: list[Size], deepfashion: bool) -> Size:
    """The size of median shape. Unless that is square, DeepFashion's own shape is the usual one if any file has it."""
    median = sorted(sizes, key=lambda size: (size[0] / size[1], size))[len(sizes) // 2]
    own = [size for size in sizes if deepfashion and abs(size[0] / size[1] - 176 / 256) < 0.02]
    return own[0] if own and median[0] != median[1] else median


def misfit(frame: KeypointFrame, points: np.ndarray, size: Size) -> str | None:
    """How these poses (n, 18, 2), none of them empty, fail to sit on catalogue photos of `size` in this frame."""
    (centre, low), box = _centre_and_bottom(frame.to_file(points, size)), frame.framing.box(size)
    if abs(off := centre - size[0] / 2) > _OFF_CENTRE * (box[2] - box[0]):
        return f"the figures are {abs(off):.0f} px {'right' if off > 0 else 'left'} of the images' centre"
    reach = low / size[1]
    return None if 0.55 < reach < 1.1 else f"the figures reach down to {reach:.0%} of the images' height"


def _centre_and_bottom(points: np.ndarray) -> tuple[float, float]:
    bottom = np.percentile(np.nanmax(points[..., 1], 1), 90, method="lower")
    return float(np.median(np.nanmean(points[..., 0], 1))), float(bottom)
