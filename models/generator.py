"""The pose-morphing generator G(M1, B1, B2): two UNets joined by copy blocks (the paper's figure 4a and appendix B)."""

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from gpa.attention.backends import Backend
from gpa.data.poses.pose import JOINTS
from gpa.errors import UserError
from gpa.models.architecture import Architecture, AttentionPlan
from gpa.models.copy_block import CopyBlock
from gpa.models.guide.blocks import Gate, GuidedCopyBlock
from gpa.models.guide.pose_map import Guidance, PoseMap
from gpa.models.guide.warp import WARP_CHANNELS, empty_scene, warp_sources
from gpa.models.layers import ToRGB
from gpa.models.resampling import upsample
from gpa.models.unet import UNet, run_block

_RGB_GAIN = 0.1  # the levels' sum starts inside [−1, 1]


class SourceCode(NamedTuple):
    """The keys and values of each level that copies, lowest first; the images (B, S, 3, H, W) and their poses.

    `scenes` (B·S, 3, H, W) are the images without their figures, for a guide that uses them.
    """

    levels: list[tuple[Tensor, Tensor]]
    images: Tensor
    poses: Tensor
    scenes: Tensor | None


class Generator(nn.Module):
    """Images are (B, 3, H, W) in [−1, 1]. Poses are (B, 18, 3): x and y in the canvas's pixels, and confidence.

    Several sources, (B, S, 3, H, W) with (B, S, 18, 3), pool their keys. S may differ from what it was in training.
    """

    def __init__(self, architecture: Architecture, attention: AttentionPlan, backend: Backend = "auto") -> None:
        super().__init__()
        self.architecture, self.attention = architecture, attention
        self.recompute = False  # activation checkpointing
        channels, guide = architecture.channels, architecture.guide
        rising = [(architecture.height >> level, width) for level, width in enumerate(channels)][::-1]
        self.copy_blocks = nn.ModuleList()
        for height, width in rising:
            if (layer := attention.layer(height, width, backend, guided=guide is not None)) is None:
                break
            if guide and attention.takes_guide(height):
                pixels = guide.pixels and height == architecture.height
                self.copy_blocks.append(GuidedCopyBlock(width, layer, architecture.fusion, pixels, guide.coordinates))
            else:
                self.copy_blocks.append(CopyBlock(width, layer, architecture.fusion))
        if not self.copy_blocks:
            raise UserError(
                f"attention=none with attention.full_size={attention.full_size} leaves the source unused. "
                f"Set attention.full_size to at least {rising[0][0]}, the height of the lowest level."
            )
        # The source's decoder stops at the last level that copies from it.
        self.source = UNet(3 + len(JOINTS), channels, levels=len(self.copy_blocks))
        self.target = UNet(len(JOINTS) + WARP_CHANNELS * bool(guide and guide.warp), channels, levels=len(channels))
        self.to_rgb = nn.ModuleList(ToRGB(width, channels[-1], _RGB_GAIN) for _, width in rising)
        self.pose_map = PoseMap(architecture.size)
        self.gate = Gate(channels[0]) if guide and (guide.pixels or guide.scene) else None

    def encode_source(self, images: Tensor, poses: Tensor) -> SourceCode:
        """The source branch. One encoding serves any number of target poses."""
        if images.ndim == 4:
            images, poses = images[:, None], poses[:, None]
        inputs = torch.cat([images.flatten(0, 1), self.architecture.pose_input(poses.flatten(0, 1))], 1)
        skips, style = self.source(inputs, self.recompute)
        x, levels = None, []
        for block, skip, copy in zip(self.source.decoder, skips, self.copy_blocks, strict=False):
            x = run_block(block, self.recompute, x, skip, style)
            levels.append(cast(CopyBlock, copy).keys_and_values(x, images))
        return SourceCode(levels, images, poses, self._scenes(images, poses))

    def draw(self, code: SourceCode, pose: Tensor) -> Tensor:
        """The target branch. The result is not clamped to [−1, 1]."""
        guide, inputs = self.architecture.guide, self.architecture.pose_input(pose)
        if guide:
            guidance = self.guidance(code.poses, pose)
            warp = warp_sources(code.images, code.scenes, guidance)
            pixels = warp.figure if guide.pixels else None
            if guide.warp:
                inputs = torch.cat([inputs, warp.as_input()], 1)
        skips, style = self.target(inputs, self.recompute)
        x, colours = None, []
        for level, (block, skip, to_rgb) in enumerate(zip(self.target.decoder, skips, self.to_rgb, strict=True)):
            x = run_block(block, self.recompute, x, skip, style)
            if level < len(code.levels) and isinstance(self.copy_blocks[level], GuidedCopyBlock):
                x, copied = run_block(self.copy_blocks[level], self.recompute, x, *code.levels[level], *guidance)
                pixels = copied if self.copy_blocks[level].pixels else pixels
            elif level < len(code.levels):
                x = run_block(self.copy_blocks[level], self.recompute, x, *code.levels[level])
            colours.append(run_block(to_rgb, self.recompute, x, style).to(pose.dtype))
        image = colours[0]
        for finer in colours[1:]:
            image = upsample(image) + finer
        return image if self.gate is None else self.gate(x, image, pixels, warp)

    def guidance(self, source_poses: Tensor, pose: Tensor) -> Guidance:
        """For each of the sources (B, S, 18, 3), folded into the batch."""
        return self.pose_map(source_poses.flatten(0, 1), pose[:, None].expand_as(source_poses).flatten(0, 1))

    def warp_alone(self, images: Tensor, poses: Tensor, target_pose: Tensor) -> Tensor:
        """What the guide makes of the sources (B, S, 3, H, W) with no network: a baseline."""
        return warp_sources(images, self._scenes(images, poses), self.guidance(poses, target_pose)).picture()

    def _scenes(self, images: Tensor, poses: Tensor) -> Tensor | None:
        if not (self.architecture.guide and self.architecture.guide.scene):
            return None
        return empty_scene(images.flatten(0, 1), self.pose_map.cover(poses.flatten(0, 1)))

    def forward(self, source: Tensor, source_pose: Tensor, target_pose: Tensor) -> Tensor:
        return self.draw(self.encode_source(source, source_pose), target_pose)
