"""The paper's generator with tracking copy blocks."""

from typing import cast

from torch import Tensor, nn

from gpa.attention.backends import Backend
from gpa.models.architecture import Tracking
from gpa.models.generator import Generator, SourceCode
from gpa.models.protocol import Copied, Drawing
from gpa.models.resampling import upsample
from gpa.models.tracking.blocks import SteeredCopyBlock, TrackingCopyBlock
from gpa.models.unet import run_block

_SEARCHING_LEVELS = 2  # the lowest levels match by features; above them, features only refine the aim
_REFINING_RANGE = 0.06  # the share of the logit range that those start with


class TrackingGenerator(Generator):
    """The generator of an architecture with `tracking`. configs/recipe/quick.yaml describes its parts."""

    tracks = True

    @property
    def tracking(self) -> Tracking:
        return cast(Tracking, self.architecture.tracking)

    def draw(self, code: SourceCode, pose: Tensor) -> Tensor:
        return self.trace(code, pose).image

    def trace(self, code: SourceCode, pose: Tensor) -> Drawing:
        copied: list[Copied] = []

        def copy(level: int, x: Tensor) -> Tensor:
            below = copied[-1] if copied else None
            x, found = run_block(self.copy_blocks[level], self.recompute, x, *code.levels[level], below)
            copied.append(found)
            return x

        image = self._decode(self.architecture.pose_input(pose), copy)[0]
        if self.tracking.colours:
            colours = copied[-1].colours
            for _ in self.architecture.levels[len(copied) :]:  # NO's last level that copies is not the finest
                colours = upsample(colours)
            image = image + colours
        return Drawing(image, tuple(copied))

    def _copy_block(self, height: int, channels: int, backend: Backend) -> nn.Module | None:
        architecture, steered = self.architecture, self.tracking.steering and self.attention.is_steerable(height)
        if (layer := self.attention.layer(height, channels, backend, guided=steered)) is None:
            return None
        logit_range, level = architecture.logit_range, architecture.levels.index((height, channels))
        if not steered:
            return TrackingCopyBlock(channels, layer, architecture.fusion, logit_range)
        if logit_range and level >= _SEARCHING_LEVELS:
            logit_range *= _REFINING_RANGE
        sharpness = 0.1 if level == 0 else 2.0 if height == architecture.height else 0.6
        return SteeredCopyBlock(channels, layer, architecture.fusion, logit_range, sharpness)

    def _has_colour_path(self) -> bool:
        return super()._has_colour_path() and not self.tracking.colours
