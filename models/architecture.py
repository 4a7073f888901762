"""What a model is made of. A model file stores this record and an `AttentionPlan`, and is rebuilt from them."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from gpa.data.maps import Map, Maps
from gpa.data.poses.heatmaps import draw_heatmaps
from gpa.data.poses.pose import JOINTS
from gpa.errors import UserError

Fusion = Literal["concatenate", "residual"]
Side = Annotated[int, Field(ge=16, le=8192)]


@dataclass(frozen=True)
class Guide:
    """The parts of pose-guided copying. configs/train.yaml describes each."""

    coordinates: bool
    warp: bool
    pixels: bool
    scene: bool
    content_gain: PositiveFloat
    yielding: bool
    anchored: bool
    pasted: bool = False

    @property
    def pastes(self) -> bool:
        return self.scene and self.pasted


@dataclass(frozen=True)
class Tracking:
    """The uses of the places and colours that the attention copies. configs/recipe/quick.yaml describes each."""

    steering: bool
    colours: bool
    refining: bool = False


@dataclass(frozen=True)
class Architecture:
    """The `model` options. `channels` has one entry for each level, from the full size down."""

    height: Side
    width: Side
    channels: Annotated[tuple[Annotated[int, Field(ge=1, le=8192)], ...], Field(min_length=1, max_length=12)]
    fusion: Fusion
    heatmap_sigma: PositiveFloat  # in pixels at a height of 256
    heatmap_gain: PositiveFloat
    guide: Guide | None
    twin_start: bool
    colour_path: bool
    logit_range: PositiveFloat | tuple[PositiveFloat | None, ...] | None  # or one for each level, as `channels`
    tracking: Tracking | None
    conditions: tuple[str, ...] = ()
    maps: dict[str, Map] = field(default_factory=dict, hash=False)  # the conditions' labels and channels, from the data

    def __post_init__(self) -> None:
        for part, least in {"guide": 8, "tracking": 8, "colour_path": 4}.items():
            if getattr(self, part) and min(self.channels) < least:
                raise UserError(f"model.{part} needs {least} channels at each level. Raise model.channels.")
        if isinstance(self.logit_range, tuple) and len(self.logit_range) != len(self.channels):
            raise UserError("model.logit_range is a list of another length than model.channels. Give one for each.")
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

    def logit_range_at(self, level: int) -> float | None:
        """That of one level, counted from the lowest."""
        return self.logit_range[-1 - level] if isinstance(self.logit_range, tuple) else self.logit_range

    @property
    def pose_channels(self) -> int:
        """Those of `pose_input`."""
        return len(JOINTS) + sum(self.maps[name].width for name in self.conditions)

    def conditions_in(self, *maps: Maps) -> list[Maps]:
        """A network's last arguments: the conditions among each of these, or nothing if the model has none."""
        return [{name: x[name] for name in self.conditions} for x in maps if self.conditions]

    def pose_input(self, poses: Tensor, maps: Maps | None = None) -> Tensor:
        """What the networks get for poses (B, 18, 3): their heatmaps, and then the conditions among the `maps`.

        Heatmaps are nearly all zero. Without a gain the layers after them, which are initialised for inputs of unit
        variance, would start with almost no signal, and attention would start uniform.
        """
        inputs = draw_heatmaps(poses, self.size, self.heatmap_sigma)
        if maps and self.conditions:
            inputs = torch.cat([inputs, *(maps[name].flatten(0, -4) for name in self.conditions)], 1)
        return inputs * self.heatmap_gain
