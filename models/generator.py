"""The pose-morphing generator G(M1, B1, B2): two UNets joined by copy blocks (the paper's figure 4a and appendix B)."""

from typing import cast

import torch
from torch import Tensor, nn

from gpa.attention.backends import Backend
from gpa.data.pose import JOINTS
from gpa.errors import UserError
from gpa.models.architecture import Architecture, AttentionPlan
from gpa.models.copy_block import CopyBlock
from gpa.models.layers import ToRGB
from gpa.models.resampling import upsample
from gpa.models.unet import UNet, run_block

SourceCode = list[tuple[Tensor, Tensor]]
"""The keys and values of each level that copies, lowest first."""

_RGB_GAIN = 0.1  # the levels' sum starts inside [−1, 1]


class Generator(nn.Module):
    """Images are (B, 3, H, W) in [−1, 1]. Poses are (B, 18, 3): x and y in the canvas's pixels, and confidence."""

    def __init__(self, architecture: Architecture, attention: AttentionPlan, backend: Backend = "auto") -> None:
        super().__init__()
        self.architecture, self.attention = architecture, attention
        self.recompute = False  # activation checkpointing
        channels = architecture.channels
        rising = [(architecture.height >> level, width) for level, width in enumerate(channels)][::-1]
        self.copy_blocks = nn.ModuleList(
            CopyBlock(width, layer, architecture.fusion)
            for height, width in rising
            if (layer := attention.layer(height, width, backend)) is not None
        )
        if not self.copy_blocks:
            raise UserError(
                f"attention=none with attention.full_size={attention.full_size} leaves the source unused. "
                f"Set attention.full_size to at least {rising[0][0]}, the height of the lowest level."
            )
        # The source's decoder stops at the last level that copies from it.
        self.source = UNet(3 + len(JOINTS), channels, levels=len(self.copy_blocks))
        self.target = UNet(len(JOINTS), channels, levels=len(channels))
        self.to_rgb = nn.ModuleList(ToRGB(width, channels[-1], _RGB_GAIN) for _, width in rising)

    def encode_source(self, image: Tensor, pose: Tensor) -> SourceCode:
        """The source branch. One encoding serves any number of target poses."""
        skips, style = self.source(torch.cat([image, self.architecture.pose_input(pose)], 1), self.recompute)
        x, code = None, []
        for block, skip, copy in zip(self.source.decoder, skips, self.copy_blocks, strict=False):
            x = run_block(block, self.recompute, x, skip, style)
            code.append(cast(CopyBlock, copy).keys_and_values(x))
        return code

    def draw(self, code: SourceCode, pose: Tensor) -> Tensor:
        """The target branch. The result is not clamped to [−1, 1]."""
        skips, style = self.target(self.architecture.pose_input(pose), self.recompute)
        x, colours = None, []
        for level, (block, skip, to_rgb) in enumerate(zip(self.target.decoder, skips, self.to_rgb, strict=True)):
            x = run_block(block, self.recompute, x, skip, style)
            if level < len(code):
                x = run_block(self.copy_blocks[level], self.recompute, x, *code[level])
            colours.append(run_block(to_rgb, self.recompute, x, style).to(pose.dtype))
        image = colours[0]
        for finer in colours[1:]:
            image = upsample(image) + finer
        return image

    def forward(self, source: Tensor, source_pose: Tensor, target_pose: Tensor) -> Tensor:
        return self.draw(self.encode_source(source, source_pose), target_pose)
