"""The pose-morphing generator G(M1, B1, B2): two UNets joined by copy blocks (the paper's figure 4a and appendix B).

The paper's model has no `architecture.guide` and no `architecture.tracking`. configs/train.yaml describes those parts.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from gpa.attention.backends import Backend
from gpa.data.maps import Maps
from gpa.errors import UserError
from gpa.models.architecture import Architecture
from gpa.models.attention_plan import AttentionPlan
from gpa.models.copy_block import CopyBlock
from gpa.models.flow import Cues, GuidedFlow, SteeredFlow
from gpa.models.gates import AdditiveGate, BlendingGate
from gpa.models.geometry.bones import SILHOUETTES
from gpa.models.geometry.pose_map import Guidance, PoseMap
from gpa.models.geometry.warp import WARP_CHANNELS, Warp, cut_out, empty_scene, warp_sources
from gpa.models.initialisation import open_colour_path, start_as_twins
from gpa.models.layers import ToRGB, modulations
from gpa.models.ops import upsample
from gpa.models.protocol import Copied, PoseGenerator
from gpa.models.unet import UNet, run_block

_RGB_GAIN = 0.1  # the levels' sum starts inside [−1, 1]
_SEARCHING_LEVELS = 2  # under steering, the lowest levels match by content; above them, it only refines the flow
_REFINING_SHARE = 0.06  # of the logit range, with which those start


class SourceCode(NamedTuple):
    """The keys and values of each level that copies, lowest first; the images (B, S, 3, H, W) and their poses."""

    levels: list[tuple[Tensor, Tensor]]
    images: Tensor
    poses: Tensor
    scenes: Tensor | None = None  # the images without their figures, for a guide that uses them
    cover: Tensor | None = None  # of the first source's figure, for a guide that pastes


class Generator(PoseGenerator):
    """The source UNet sees (M1, B1), the target UNet B2, and each level of their decoders copies between them."""

    def __init__(self, architecture: Architecture, attention: AttentionPlan, backend: Backend = "auto") -> None:
        super().__init__(architecture, attention)
        channels, levels, guide = architecture.channels, architecture.levels, architecture.guide
        blocks = (self._copy_block(level, backend) for level in range(len(levels)))
        self.copy_blocks = nn.ModuleList(filter(None, blocks))
        if not self.copy_blocks:
            raise UserError(
                f"attention=none with attention.full_size={attention.full_size} leaves the source unused. "
                f"Set attention.full_size to at least {levels[0][0]}, the height of the lowest level."
            )
        self.pose_map = PoseMap(architecture.size) if guide else None
        self.gate = self._gate()
        of_guide = WARP_CHANNELS * guide.warp + SILHOUETTES * guide.yielding + guide.pastes if guide else 0
        outputs = self.gate.drawn_channels if self.gate else 3

        # The source's decoder stops at the last level that copies from it.
        self.source = UNet(3 + architecture.pose_channels, channels, levels=len(self.copy_blocks))
        self.target = UNet(architecture.pose_channels + of_guide, channels, levels=len(channels))
        self.to_rgb = nn.ModuleList(ToRGB(width, channels[-1], _RGB_GAIN, outputs) for _, width in levels)

        branches = self.source, self.target, list(self.copy_blocks)
        if architecture.twin_start:
            start_as_twins(*branches, self.to_rgb)
        if architecture.colour_path:
            open_colour_path(*branches, cast(ToRGB, self.to_rgb[len(self.copy_blocks) - 1]))

    def encode_source(self, images: Tensor, poses: Tensor, *maps: Maps) -> SourceCode:
        """The source branch: its decoder gives each copy block the keys and the values."""
        if images.ndim == 4:
            images, poses = images[:, None], poses[:, None]
        inputs = torch.cat([images.flatten(0, 1), self.architecture.pose_input(poses.flatten(0, 1), *maps)], 1)
        skips, style = self.source(inputs, self.recompute)
        x, levels, styles = None, [], modulations(self.source.decoder, style)
        for level, (block, copy) in enumerate(zip(self.source.decoder, self.copy_blocks, strict=True)):
            x = run_block(block, self.recompute, x, skips[level], styles[level])
            levels.append(cast(CopyBlock, copy).keys_and_values(x, images, poses))
        scenes, guide = None, self.architecture.guide
        if guide and guide.pastes and self.pose_map:
            return SourceCode(levels, images, poses, cover=self.pose_map.cover(poses[:, 0]))
        if guide and guide.scene and self.pose_map:
            scenes = empty_scene(images.flatten(0, 1), self.pose_map.cover(poses.flatten(0, 1)))
        return SourceCode(levels, images, poses, scenes)

    def draw(self, code: SourceCode, pose: Tensor, *maps: Maps) -> Tensor:
        """The target branch: its decoder asks the queries, and draws from what they copy."""
        inputs, guidance, warp = self._target_inputs(code, pose, self.architecture.pose_input(pose, *maps))
        skips, style = self.target(inputs, self.recompute)
        styles = modulations([*self.target.decoder, *self.to_rgb], style)
        x, image, rgb_styles = None, None, styles[len(skips) :]
        copied: list[Copied] = []
        for level, (block, skip, to_rgb) in enumerate(zip(self.target.decoder, skips, self.to_rgb, strict=True)):
            x = run_block(block, self.recompute, x, skip, styles[level])
            if level < len(self.copy_blocks):
                cues = Cues(pose, guidance, copied[-1] if copied else None)
                x, found = run_block(self.copy_blocks[level], self.recompute, x, *code.levels[level], cues)
                copied.append(found)
            rgb = run_block(to_rgb, self.recompute, x, *rgb_styles[level])
            image = rgb.to(inputs.dtype) if image is None else upsample(image) + rgb  # StyleGAN2's skip sum
        if self.traced is not None and self.architecture.tracking:
            self.traced[:] = copied
        image = self._composed(cast(Tensor, image), cast(Tensor, x), copied[-1].colours, warp)
        return warp.pasted(image) if warp else image

    def attention_layers(self) -> dict[int, nn.Module]:
        blocks = zip(self.architecture.levels, self.copy_blocks, strict=False)
        return {height: cast(CopyBlock, block).attention for (height, _), block in blocks}

    def _target_inputs(
        self, code: SourceCode, pose: Tensor, heatmaps: Tensor
    ) -> tuple[Tensor, Guidance | None, Warp | None]:
        """What the target UNet sees: the heatmaps, and what a guide adds. Then that guide's map and its warp."""
        if not ((guide := self.architecture.guide) and self.pose_map):
            return heatmaps, None, None
        guidance = self.pose_map.to_each(code.poses, pose)
        warp = warp_sources(code.images, code.scenes, guidance)
        inputs = [heatmaps]
        if code.cover is not None:
            warp = cut_out(warp, code.images[:, 0] if self.given_scene is None else self.given_scene, code.cover)
            inputs.append(cast(Tensor, warp.hole))
        if guide.warp:
            inputs.append(warp.as_input())
        if guide.yielding:
            inputs.append(self.pose_map.skeleton.silhouettes(pose))
        return torch.cat(inputs, 1), guidance, warp

    def _composed(self, drawn: Tensor, features: Tensor, colours: Tensor, warp: Warp | None) -> Tensor:
        """The output: what was drawn, with the `colours` that the last copy block fetched if a part uses them."""
        architecture, guide = self.architecture, self.architecture.guide
        if guide and warp and self.gate:
            follows_guide = len(self.copy_blocks) == len(architecture.levels) and self.copy_blocks[-1].prior
            figure = colours if follows_guide else warp.figure
            return self.gate(features, drawn, figure if guide.pixels else None, warp)
        if not guide and architecture.tracking and architecture.tracking.colours:
            for _ in architecture.levels[len(self.copy_blocks) :]:  # NO's last level that copies is not the finest
                colours = upsample(colours)
            return drawn + colours
        return drawn

    def _gate(self) -> AdditiveGate | BlendingGate | None:
        guide = self.architecture.guide
        if guide and guide.yielding:
            return AdditiveGate()
        return BlendingGate(self.architecture.channels[0]) if guide and (guide.pixels or guide.scene) else None

    def _copy_block(self, level: int, backend: Backend) -> CopyBlock | None:
        """That level's block, counted from the lowest. A guide's map takes the place of steering as the flow prior."""
        architecture, guide, tracking = self.architecture, self.architecture.guide, self.architecture.tracking
        height, channels = architecture.levels[level]
        finest, steerable = height == architecture.height, self.attention.is_steerable(height)
        logit_range, prior = architecture.logit_range_at(level), cast(GuidedFlow | SteeredFlow | None, None)
        if steerable and guide:
            prior = GuidedFlow(guide, finest, channels)
        elif steerable and tracking and tracking.steering:
            searches = level < _SEARCHING_LEVELS
            refines = tracking.refining and not searches
            prior = SteeredFlow(architecture, level, refines)
            if logit_range and not searches:
                logit_range *= _REFINING_SHARE
        if (layer := self.attention.build(height, channels, backend, guided=bool(prior))) is None:
            return None
        colours = bool(guide and guide.pixels and prior and finest)
        return CopyBlock(channels, layer, architecture.fusion, logit_range, prior, colours, bool(tracking))
