"""The pose-morphing generator G(M1, B1, B2): two UNets joined by copy blocks (the paper's figure 4a and appendix B)."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from gpa.attention.backends import Backend
from gpa.data.poses.pose import JOINTS
from gpa.errors import UserError
from gpa.models.architecture import Architecture
from gpa.models.attention_plan import AttentionPlan
from gpa.models.copy_block import CopyBlock
from gpa.models.initialisation import open_colour_path, start_as_twins
from gpa.models.layers import ToRGB
from gpa.models.protocol import PoseGenerator
from gpa.models.resampling import upsample
from gpa.models.unet import UNet, run_block

_RGB_GAIN = 0.1  # the levels' sum starts inside [−1, 1]


class SourceCode(NamedTuple):
    """The keys and values of each level that copies, lowest first; the images (B, S, 3, H, W) and their poses."""

    levels: list[tuple[Tensor, Tensor]]
    images: Tensor
    poses: Tensor
    scenes: Tensor | None = None  # the images without their figures, for a subclass that uses them


class Generator(PoseGenerator):
    """The paper's generator. The source UNet sees (M1, B1), the target UNet B2, and each level copies between them."""

    def __new__(cls, architecture: Architecture | None = None, *_: Any, **__: Any) -> Self:
        """`Generator(...)` is the subclass that the architecture asks for, as `Path(...)` is the system's."""
        return super().__new__(architecture.generator_class() if cls is Generator and architecture else cls)

    def __init__(self, architecture: Architecture, attention: AttentionPlan, backend: Backend = "auto") -> None:
        super().__init__(architecture, attention)
        channels, levels = architecture.channels, architecture.levels
        self.copy_blocks = nn.ModuleList(filter(None, (self._copy_block(*level, backend) for level in levels)))
        if not self.copy_blocks:
            raise UserError(
                f"attention=none with attention.full_size={attention.full_size} leaves the source unused. "
                f"Set attention.full_size to at least {levels[0][0]}, the height of the lowest level."
            )
        # The source's decoder stops at the last level that copies from it.
        self.source = UNet(3 + len(JOINTS), channels, levels=len(self.copy_blocks))
        self.target = UNet(self._target_channels(), channels, levels=len(channels))
        self.to_rgb = nn.ModuleList(
            ToRGB(width, channels[-1], _RGB_GAIN, self._output_channels()) for _, width in levels
        )
        self._initialise()

    def encode_source(self, images: Tensor, poses: Tensor) -> SourceCode:
        """The source branch: its decoder gives each copy block the keys and the values."""
        if images.ndim == 4:
            images, poses = images[:, None], poses[:, None]
        inputs = torch.cat([images.flatten(0, 1), self.architecture.pose_input(poses.flatten(0, 1))], 1)
        skips, style = self.source(inputs, self.recompute)
        x, levels = None, []
        for block, skip, copy in zip(self.source.decoder, skips, self.copy_blocks, strict=False):
            x = run_block(block, self.recompute, x, skip, style)
            levels.append(cast(CopyBlock, copy).keys_and_values(x, images))
        return SourceCode(levels, images, poses)

    def draw(self, code: SourceCode, pose: Tensor) -> Tensor:
        """The target branch: its decoder asks the queries, and draws from what they copy."""

        def copy(level: int, x: Tensor) -> Tensor:
            return run_block(self.copy_blocks[level], self.recompute, x, *code.levels[level])

        return self._decode(self.architecture.pose_input(pose), copy)[0]

    def attention_layers(self) -> dict[int, nn.Module]:
        blocks = zip(self.architecture.levels, self.copy_blocks, strict=False)
        return {height: cast(CopyBlock, block).attention for (height, _), block in blocks}

    def _decode(self, inputs: Tensor, copy: Callable[[int, Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Run the target UNet, with `copy` after each level that copies. Returns the image and the last features."""
        skips, style = self.target(inputs, self.recompute)
        x, colours = None, []
        for level, (block, skip, to_rgb) in enumerate(zip(self.target.decoder, skips, self.to_rgb, strict=True)):
            x = run_block(block, self.recompute, x, skip, style)
            if level < len(self.copy_blocks):
                x = copy(level, x)
            colours.append(run_block(to_rgb, self.recompute, x, style).to(inputs.dtype))
        image = colours[0]
        for finer in colours[1:]:  # StyleGAN2's skip sum
            image = upsample(image) + finer
        return image, cast(Tensor, x)

    def _copy_block(self, height: int, channels: int, backend: Backend) -> nn.Module | None:
        layer = self.attention.layer(height, channels, backend)
        return (
            None
            if layer is None
            else CopyBlock(channels, layer, self.architecture.fusion, self.architecture.logit_range)
        )

    def _initialise(self) -> None:
        branches = self.source, self.target, list(self.copy_blocks)
        if self.architecture.twin_start:
            start_as_twins(*branches, self.to_rgb)
        if self._has_colour_path():
            open_colour_path(*branches, cast(ToRGB, self.to_rgb[len(self.copy_blocks) - 1]))

    def _has_colour_path(self) -> bool:
        return self.architecture.colour_path

    def _output_channels(self) -> int:
        return 3

    def _target_channels(self) -> int:
        return len(JOINTS)
