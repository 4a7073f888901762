"""The affine distortion τ, applied to images and poses alike.

A matrix (2, 3) takes a point of the input to its place in the output. Points are measured from the image's centre in
half-heights along both axes, so a matrix means the same for a photo and for that photo between bars.
"""

from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from gpa.data.canvas import Bands, Placement, Size, to_pixels, to_signed
from gpa.data.maps import Map
from gpa.data.photos import Photo
from gpa.data.poses.pose import Pose
from gpa.data.sampling import stable_hash


def random_affine(rng: np.random.Generator, noise: float) -> NDArray[np.float32]:
    """The identity plus U(−noise, noise) in each of the six entries."""
    return (np.eye(2, 3) + rng.uniform(-noise, noise, (2, 3))).astype(np.float32)


class Warped(Photo):
    """τ(M) with τ(B): the truth of the affine task. `padding` is as in `warp_images`."""

    def __init__(self, photo: Photo, affine: NDArray[np.float32], padding: str = "zeros") -> None:
        super().__init__(photo.path, photo.outfit, photo.framing)
        self._photo, self._affine, self._padding = photo, torch.tensor(affine)[None], padding

    @classmethod
    def by_name(cls, photo: Photo, noise: float) -> "Warped":
        """τ depends on the photo's name alone, so all models get the same."""
        return cls(photo, random_affine(np.random.default_rng(stable_hash(photo.stem)), noise))

    @property
    def pose(self) -> Pose:
        return warp_poses(torch.tensor(self._photo.pose)[None], self._affine, self.size)[0].numpy()

    @cached_property
    def size(self) -> Size:
        return self._photo.size

    @property
    def stem(self) -> str:
        return f"{self._photo.stem}-warped"

    def image(self, shrink: int = 1) -> Image.Image:
        return Image.fromarray(self._warp(np.asarray(self._photo.image())))

    def on_canvas(self, canvas_size: Size) -> tuple[NDArray[np.uint8], Pose]:
        """Warped on the canvas, as in training, where the figure can move into the padding."""
        pixels, pose = self._photo.on_canvas(canvas_size)
        return self._warp(pixels), warp_poses(torch.tensor(pose)[None], self._affine, canvas_size)[0].numpy()

    def map(self, kind: Map) -> Bands:
        bands = self._photo.map(kind)
        pixels = torch.tensor(Placement.fit(self.size, self.size).map(bands))
        warped = warp_map(kind, pixels[None], self._affine, self._padding)[0]
        return Bands(warped.permute(1, 2, 0).numpy(), bands.resampling)

    def map_on_canvas(self, kind: Map, canvas_size: Size, as_file: bool = False) -> NDArray[np.uint8]:
        if as_file:
            return super().map_on_canvas(kind, canvas_size)
        pixels = torch.tensor(self._photo.map_on_canvas(kind, canvas_size))
        return warp_map(kind, pixels[None], self._affine, self._padding)[0].numpy()

    def _warp(self, pixels: NDArray[np.uint8]) -> NDArray[np.uint8]:
        return to_pixels(warp_images(to_signed(torch.tensor(pixels)[None]), self._affine, self._padding))[0]


def warp_poses(poses: Tensor, affine: Tensor, size: Size) -> Tensor:
    """Poses (B, 18, 3) by matrices (B, 2, 3). A joint that leaves the image is kept: its heatmap fades out."""
    width, height = size
    a, b, tx, c, d, ty = affine.flatten(1)[:, :, None].unbind(1)
    x, y = poses[..., 0] - (width - 1) / 2, poses[..., 1] - (height - 1) / 2
    x, y = a * x + b * y + tx * height / 2, c * x + d * y + ty * height / 2
    return torch.stack([x + (width - 1) / 2, y + (height - 1) / 2, poses[..., 2]], 2) * (poses[..., 2:] > 0)


def places_before(affine: Tensor, height: int, width: int) -> Tensor:
    """For each pixel of the output, its x and y in the input, (B, 2, H, W), in half-heights from the centre.

    This avoids matmuls, which mixed precision would round by whole pixels.
    """
    a, b, tx, c, d, ty = affine.flatten(1)[:, :, None, None].unbind(1)
    x = (torch.arange(width, device=affine.device) - (width - 1) / 2) * (2 / height) - tx
    y = (torch.arange(height, device=affine.device)[:, None] - (height - 1) / 2) * (2 / height) - ty
    return torch.stack([d * x - b * y, a * y - c * x], 1) / (a * d - b * c)[:, None]


def warp_images(images: Tensor, affine: Tensor, padding: str = "zeros") -> Tensor:
    """Images (B, 3, H, W) in [−1, 1] after the matrices (B, 2, 3), filled with white or by "reflection"."""
    return _resampled(images - 1, affine, "bilinear", padding) + 1


def warp_map(kind: Map, pixels: Tensor, affine: Tensor, padding: str = "zeros") -> Tensor:
    """A map's pixels (B, C, H, W), as `warp_images` moves their photos. What is white there is 0 here."""
    return _resampled(pixels.float(), affine, "nearest" if kind.labels else "bilinear", padding).round().byte()


def _resampled(images: Tensor, affine: Tensor, mode: str, padding: str) -> Tensor:
    height, width = images.shape[2:]
    x, y = places_before(affine, height, width).unbind(1)
    grid = torch.stack([x * (height / width), y], 3)
    return F.grid_sample(images, grid.to(images.dtype), mode, padding, align_corners=False)
