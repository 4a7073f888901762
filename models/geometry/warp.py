"""What the guide draws with no network: the source's figure in the target's pose, and the scene behind it."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from gpa.attention.tensors import without_autocast
from gpa.models.geometry.pose_map import Guidance, PoseMap

WARP_CHANNELS = 6  # colour, confidence, facing and cover
FACING = 3.0  # how strongly a pixel prefers a source that faces its way, as a logit
_HOLE, _FEATHER = 0.65, 0.2  # of the cover: where a scene is cut out, and how far beyond that it fades in
_FILL_HEIGHTS = (16, 4, 1)  # of the grids over which the scene is averaged


class Warp(NamedTuple):
    """The warped source in layers, each (B, channels, H, W). `scene` is None for a guide without one."""

    figure: Tensor
    scene: Tensor | None
    confidence: Tensor
    facing: Tensor
    cover: Tensor
    hole: Tensor | None = None  # for a guide that pastes: 1 where the model draws, and 0 where the scene stays

    def picture(self) -> Tensor:
        return self.figure if self.scene is None else torch.lerp(self.scene, self.figure, self.cover)

    def pasted(self, image: Tensor) -> Tensor:
        return image if self.hole is None or self.scene is None else torch.lerp(self.scene, image, self.hole)

    def as_input(self) -> Tensor:
        layers = torch.cat([self.picture(), self.confidence, self.facing, self.cover], 1)
        return layers.contiguous(memory_format=torch.channels_last)


def empty_scene(images: Tensor, cover: Tensor) -> Tensor:
    """Images (N, 3, H, W) without their figures: where `cover` is 1, the mean of the nearest pixels where it is 0."""
    height, width = images.shape[2:]
    shown = (1 - cover).square()
    weighted, sums = torch.cat([images * shown, shown], 1), images.new_zeros(1, 4, 1, 1)
    with without_autocast(images):
        for rows in reversed(_FILL_HEIGHTS):
            side = max(1, height // rows)
            pooled = F.avg_pool2d(weighted, (side, min(width, side)), ceil_mode=True)
            sums = pooled + 0.05 * F.interpolate(sums, pooled.shape[2:], mode="bilinear")
        fill = (sums[:, :3] + 1e-8) / (sums[:, 3:] + 1e-8)  # white, if the figure leaves nothing in view
        return torch.lerp(F.interpolate(fill, (height, width), mode="bilinear"), images, shown)


def cut_out(warp: Warp, photos: Tensor, covers: Tensor) -> Warp:
    """The warp in the scene of other `photos` (B, 3, H, W), with a hole for the figure.

    The photos lose all that lies under their figures' `covers` or the warp's. The hole's edge is hard, so that nothing
    of a target's figure can be read from its scene.
    """
    hole = ((torch.maximum(covers, warp.cover) - (_HOLE - _FEATHER)) / _FEATHER).clamp(0, 1)
    figure = ((warp.cover - _HOLE) / (1 - _HOLE)).clamp(min=0)
    return warp._replace(scene=empty_scene(photos, hole.floor()), cover=figure, hole=hole)


def warp_alone(images: Tensor, poses: Tensor, target_pose: Tensor, scene: bool) -> Tensor:
    """What the guide makes of the sources (B, S, 3, H, W) without a network: a baseline."""
    pose_map = PoseMap((images.shape[4], images.shape[3])).to(images.device)
    scenes = empty_scene(images.flatten(0, 1), pose_map.cover(poses.flatten(0, 1))) if scene else None
    return warp_sources(images, scenes, pose_map.to_each(poses, target_pose)).picture()


def warp_sources(images: Tensor, scenes: Tensor | None, guidance: Guidance) -> Warp:
    """Warp images (B, S, 3, H, W) with `scenes` (B·S, 3, H, W). Pixels prefer a sure source that faces their way."""
    position, confidence, facing, cover = guidance
    grid = torch.stack([position[:, 0] * (2 / images.shape[4]), position[:, 1] * (2 / images.shape[3])], 3)
    with without_autocast(images):
        figure = F.grid_sample(images.flatten(0, 1), grid, padding_mode="border", align_corners=False)
    facing = facing[:, None, None, None].expand_as(confidence)
    if images.shape[1] == 1:
        return Warp(figure, scenes, confidence, facing, cover)
    shares = ((confidence + 1e-3).log() + FACING * facing).unflatten(0, images.shape[:2]).softmax(1)

    def mixed(x: Tensor) -> Tensor:
        return (x.unflatten(0, images.shape[:2]) * shares).sum(1)

    return Warp(mixed(figure), None if scenes is None else mixed(scenes), *map(mixed, (confidence, facing, cover)))
