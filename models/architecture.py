"""What a model is made of. A model file stores this record and an `AttentionPlan`, and is rebuilt from them."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, PositiveFloat
from torch import Tensor

from gpa.data.poses.heatmaps import draw_heatmaps
from gpa.errors import UserError

Fusion = Literal["concatenate", "residual"]
Side = Annotated[int, Field(ge=16, le=8192)]


@dataclass(frozen=True)
class Guide:
    """The parts of pose-guided copying. configs/guide/limbs.yaml describes each."""

    coordinates: bool
    warp: bool
    pixels: bool
    scene: bool
    content_gain: PositiveFloat | None = None  # None is 0.3 with the coordinates, and 1 without
    yielding: bool = False
    anchored: bool = False


@dataclass(frozen=True)
class Tracking:
    """What is done with the places and colours that ride along with the values. configs/recipe/quick.yaml says more."""

    steering: bool
    colours: bool


@dataclass(frozen=True)
class Architecture:
    """The `model` options. `channels` has one entry for each level, from the full size down."""

    height: Side
    width: Side
    channels: Annotated[tuple[Annotated[int, Field(ge=1, le=8192)], ...], Field(min_length=1, max_length=12)]
    fusion: Fusion
    heatmap_sigma: PositiveFloat  # in pixels at a height of 256
    heatmap_gain: PositiveFloat
    guide: Guide | None = None
    twin_start: bool = False
    colour_path: bool = False
    logit_range: PositiveFloat | None = None
    tracking: Tracking | None = None

    def __post_init__(self) -> None:
        needs = (self.guide, 8, "guide=none"), (self.tracking, 8, "recipe=paper"), (self.colour_path, 4, "recipe=plain")
        for part, least, remedy in needs:
            if part and min(self.channels) < least:
                raise UserError(
                    f"This model needs {least} channels at each level. Raise model.channels, or use {remedy}."
                )
        factor = 2 ** (len(self.channels) - 1)
        if self.height % factor or self.width % factor:
            raise UserError(
                f"model.height={self.height} and model.width={self.width} cannot be halved for each of the "
                f"{len(self.channels)} levels in model.channels. Use multiples of {factor}, or fewer levels."
            )

    @property
    def size(self) -> tuple[int, int]:
        """The canvas as (width, height)."""
        return self.width, self.height

    @property
    def levels(self) -> list[tuple[int, int]]:
        """The height and the channels of each decoder level, lowest first."""
        return [(self.height >> level, width) for level, width in enumerate(self.channels)][::-1]

    def generator_class(self) -> type:
        """The generator of ours that these options describe."""
        from gpa.models.generator import Generator
        from gpa.models.guide.generator import GuidedGenerator
        from gpa.models.tracking.generator import TrackingGenerator

        return GuidedGenerator if self.guide else TrackingGenerator if self.tracking else Generator

    def pose_input(self, poses: Tensor) -> Tensor:
        """What the networks get for poses (B, 18, 3).

        Heatmaps are nearly all zero. Without a gain the layers after them, which are initialised for inputs of unit
        variance, would start with almost no signal, and attention would start uniform.
        """
        return draw_heatmaps(poses, self.size, self.heatmap_sigma) * self.heatmap_gain
