"""Which attention layer each decoder level gets."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from gpa.attention import FullAttention, GridAttention, NystromAttention, PerformerAttention
from gpa.attention.backends import Backend
from gpa.attention.inputs import Affinity
from gpa.errors import UserError
from gpa.models.architecture import Architecture
from gpa.plugins import Spec, blamed_on, build_module, check_shape

PAPERS_KINDS = ("gpa", "full", "nystrom", "performer", "none")


@dataclass(frozen=True)
class AttentionPlan:
    """The `attention` options. Sizes are heights in pixels. Levels up to `full_size` always have full attention.

    Above it, `kind` is one of the paper's, or else only a name for the user's class in `layer`.
    """

    kind: str
    affinity: Affinity
    heads: PositiveInt
    full_size: PositiveInt
    routing_size: PositiveInt
    cell: PositiveInt
    kappa: PositiveInt
    rank: Annotated[int, Field(ge=1, le=65536)]
    layer: Spec | None = None

    def __post_init__(self) -> None:
        if self.layer is not None and self.kind in PAPERS_KINDS:
            raise UserError(f"attention.layer names a class, and attention is {self.kind}. Pass attention=custom too.")
        if self.layer is None and self.kind not in PAPERS_KINDS:
            raise UserError(
                f"attention.kind={self.kind} is unknown. Use one of {', '.join(PAPERS_KINDS)}; or for a class of your "
                "own, attention=custom attention.layer._target_=package.Class."
            )

    def is_steerable(self, height: int) -> bool:
        """Whether that level's attention can follow coordinates. Low-rank logits cannot hold so sharp a peak."""
        exact = height <= self.full_size or self.kind in ("gpa", "full", "none")
        return exact and self.heads == 1 and self.affinity == "euclidean"

    def build(self, height: int, channels: int, backend: Backend, guided: bool = False) -> nn.Module | None:
        """The attention of the level with this height, or None where nothing is copied.

        With `guided`, a steerable level's copy block makes its own logits, so it gets a plain dot product.
        """
        kind = "full" if height <= self.full_size else self.kind
        if kind == "none":
            return None
        if channels % self.heads:
            raise UserError(
                f"attention.heads={self.heads} does not divide the {channels} channels of the {height} px level. "
                "Choose a number that divides each of model.channels."
            )
        steered = guided and self.is_steerable(height)
        affinity: Affinity = "dot" if steered else self.affinity
        scale = 1.0 if steered else None
        if kind == "full":
            return FullAttention(affinity, scale, self.heads, native=backend != "torch")
        if kind == "gpa":
            return GridAttention(self._downsample(height), self.cell, self.kappa, affinity, scale, backend, self.heads)
        if kind == "nystrom":
            return NystromAttention(self.rank, heads=self.heads)
        if kind == "performer":
            return PerformerAttention(channels, self.rank, heads=self.heads)
        return CustomAttention(self.layer or {}, channels)

    def label(self, architecture: Architecture) -> str:
        """The attention's name in tables: GPAm_κ_s, NYF and PER with their rank, NO or FULL; or its class."""
        side = self.cell * max(1, architecture.height // self.routing_size)
        cells = -(-architecture.height // side) * -(-architecture.width // side)
        names = {"gpa": f"GPA{cells}_{self.kappa}_{self.full_size}", "none": "NO", "full": "FULL"}
        names |= {"nystrom": f"NYF{self.rank}", "performer": f"PER{self.rank}"}
        return str(self.layer.get("_target_")).rpartition(".")[2] if self.layer else names[self.kind]

    def _downsample(self, height: int) -> int:
        if height > self.routing_size and height % self.routing_size:
            raise UserError(
                f"attention.routing_size={self.routing_size} (by default attention.full_size) is no whole fraction of "
                f"the {height} px level. Use the height of one of the model's levels, such as {height // 2}."
            )
        return max(1, height // self.routing_size)


class CustomAttention(nn.Module):
    """The class that `attention.layer` names, built for a level with this many channels. Its output is checked."""

    def __init__(self, spec: Spec, channels: int) -> None:
        super().__init__()
        self.layer = build_module(spec, "attention.layer", channels=channels)
        self.subject = f"attention.layer: {spec['_target_']}"

    def forward(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        with blamed_on(self.subject):
            out = self.layer(q, k, v)
        return check_shape(out, (*v.shape[:2], *q.shape[2:]), self.subject, "(B, Cv, H, W), a value for each query")
