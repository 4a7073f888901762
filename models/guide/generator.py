"""The guided generator: the paper's, with the map between the two poses as a prior on where to copy from."""

from typing import cast

import torch
from torch import Tensor, nn

from gpa.attention.backends import Backend
from gpa.models.architecture import Architecture, Guide
from gpa.models.attention_plan import AttentionPlan
from gpa.models.generator import Generator, SourceCode
from gpa.models.guide.blocks import Gate, GuidedCopyBlock, add_copies
from gpa.models.guide.bones import SILHOUETTES
from gpa.models.guide.pose_map import Guidance, PoseMap
from gpa.models.guide.warp import WARP_CHANNELS, empty_scene, warp_sources
from gpa.models.protocol import PoseGenerator
from gpa.models.unet import run_block


class GuidedGenerator(Generator):
    """The generator of an architecture with a `guide`. configs/guide/limbs.yaml describes the guide's uses."""

    def __init__(self, architecture: Architecture, attention: AttentionPlan, backend: Backend = "auto") -> None:
        super().__init__(architecture, attention, backend)
        self.pose_map = PoseMap(architecture.size)
        self.gate = (
            Gate(architecture.channels[0])
            if (self.guide.pixels or self.guide.scene) and not self.guide.yielding
            else None
        )

    @property
    def guide(self) -> Guide:
        return cast(Guide, self.architecture.guide)

    def encode_source(self, images: Tensor, poses: Tensor) -> SourceCode:
        code = super().encode_source(images, poses)
        return code._replace(scenes=_scenes(self, code.images, code.poses))

    def draw(self, code: SourceCode, pose: Tensor) -> Tensor:
        guided, inputs = guidance(self, code.poses, pose), [self.architecture.pose_input(pose)]
        warp = warp_sources(code.images, code.scenes, guided)
        pixels = warp.figure if self.guide.pixels else None  # unless the last level can copy them

        def copy(level: int, x: Tensor) -> Tensor:
            nonlocal pixels
            if not isinstance(block := self.copy_blocks[level], GuidedCopyBlock):
                return run_block(block, self.recompute, x, *code.levels[level])
            x, copied = run_block(block, self.recompute, x, *code.levels[level], *guided)
            pixels = copied if block.pixels else pixels
            return x

        inputs += [warp.as_input()] if self.guide.warp else []
        inputs += [self.pose_map.silhouettes(pose)] if self.guide.yielding else []
        image, features = self._decode(torch.cat(inputs, 1), copy)
        if self.guide.yielding:
            return add_copies(image, pixels, warp)
        return image if self.gate is None else self.gate(features, image, pixels, warp)

    def _copy_block(self, height: int, channels: int, backend: Backend) -> nn.Module | None:
        if not self.attention.is_steerable(height):
            return super()._copy_block(height, channels, backend)
        if (layer := self.attention.layer(height, channels, backend, guided=True)) is None:
            return None
        guide, finest = self.guide, height == self.architecture.height
        uses = guide.pixels and finest, guide.coordinates, finest, guide.content_gain, guide.anchored and not finest
        return GuidedCopyBlock(channels, layer, self.architecture.fusion, *uses)

    def _has_colour_path(self) -> bool:
        return False  # the gate blends the source's colours in

    def _target_channels(self) -> int:
        return super()._target_channels() + WARP_CHANNELS * self.guide.warp + SILHOUETTES * self.guide.yielding

    def _output_channels(self) -> int:
        return 3 + 2 * self.guide.yielding


def guidance(generator: PoseGenerator, source_poses: Tensor, pose: Tensor) -> Guidance:
    """The pose map on a generator's canvas, to each of the sources (B, S, 18, 3), which are folded into the batch."""
    return _pose_map(generator, pose)(source_poses.flatten(0, 1), pose[:, None].expand_as(source_poses).flatten(0, 1))


def warp_alone(generator: PoseGenerator, images: Tensor, poses: Tensor, target_pose: Tensor) -> Tensor:
    """What the guide makes of the sources (B, S, 3, H, W) without the generator's network: a baseline."""
    return warp_sources(images, _scenes(generator, images, poses), guidance(generator, poses, target_pose)).picture()


def _scenes(generator: PoseGenerator, images: Tensor, poses: Tensor) -> Tensor | None:
    if not (generator.architecture.guide and generator.architecture.guide.scene):
        return None
    return empty_scene(images.flatten(0, 1), _pose_map(generator, poses).cover(poses.flatten(0, 1)))


def _pose_map(generator: PoseGenerator, like: Tensor) -> PoseMap:
    return getattr(generator, "pose_map", None) or PoseMap(generator.architecture.size).to(like.device)
