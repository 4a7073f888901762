"""What a model is made of. A model file stores these two records, and needs nothing else to be rebuilt."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn

from gpa.attention import FullAttention, GridAttention, NystromAttention, PerformerAttention
from gpa.attention.backends import Backend
from gpa.attention.inputs import Affinity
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

    def __post_init__(self) -> None:
        if self.guide and min(self.channels) < 8:
            raise UserError(
                "The guide needs at least 8 channels at each level. Raise model.channels, or use guide=none."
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

    def pose_input(self, poses: Tensor) -> Tensor:
        """What the networks get for poses (B, 18, 3).

        Heatmaps are nearly all zero. Without a gain the layers after them, which are initialised for inputs of unit
        variance, would start with almost no signal, and attention would start uniform.
        """
        return draw_heatmaps(poses, self.size, self.heatmap_sigma) * self.heatmap_gain


@dataclass(frozen=True)
class AttentionPlan:
    """The `attention` options: which layer each decoder level gets. Sizes are heights in pixels."""

    kind: Literal["gpa", "full", "nystrom", "performer", "none"]
    affinity: Affinity
    heads: PositiveInt
    full_size: PositiveInt
    routing_size: PositiveInt
    cell: PositiveInt
    kappa: PositiveInt
    rank: Annotated[int, Field(ge=1, le=65536)]

    def takes_guide(self, height: int) -> bool:
        """Whether that level's attention can follow coordinates. Low-rank logits cannot hold so sharp a peak."""
        exact = height <= self.full_size or self.kind not in ("nystrom", "performer")
        return exact and self.heads == 1 and self.affinity == "euclidean"

    def layer(self, height: int, channels: int, backend: Backend, guided: bool = False) -> nn.Module | None:
        """The attention of the level with this height, or None where nothing is copied.

        A guided copy block makes its own logits, so it gets a plain dot product.
        """
        logits: tuple[Affinity, float | None] = (
            ("dot", 1.0) if guided and self.takes_guide(height) else (self.affinity, None)
        )
        if height > self.full_size and self.kind == "none":
            return None
        if channels % self.heads:
            raise UserError(
                f"attention.heads={self.heads} does not divide the {channels} channels of the {height} px level. "
                "Choose a number that divides each of model.channels."
            )
        if height <= self.full_size or self.kind == "full":
            return FullAttention(*logits, heads=self.heads, native=backend != "torch")
        if self.kind == "nystrom":
            return NystromAttention(self.rank, heads=self.heads)
        if self.kind == "performer":
            return PerformerAttention(channels, self.rank, heads=self.heads)
        if height > self.routing_size and height % self.routing_size:
            raise UserError(
                f"attention.routing_size={self.routing_size} (by default attention.full_size) is no whole fraction of "
                f"the {height} px level. Use the height of one of the model's levels, such as {height // 2}."
            )
        downsample = max(1, height // self.routing_size)
        return GridAttention(downsample, self.cell, self.kappa, *logits, backend=backend, heads=self.heads)
