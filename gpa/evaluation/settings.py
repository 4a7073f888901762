"""An evaluation's options, checked. configs/evaluate.yaml holds their defaults and describes each."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from gpa.data.sources import DataSource
from gpa.errors import UserError
from gpa.evaluation.metrics import Weights
from gpa.evaluation.protocols import Height, ProtocolName
from gpa.evaluation.scores import check_names
from gpa.evaluation.tasks import Task, ValidationSettings
from gpa.losses.perceptual import PerceptualKind
from gpa.plugins import Spec


@dataclass(frozen=True)
class EvaluateSettings:
    checkpoint: Path | None
    generated: Path | None
    naming: str
    panels: PositiveInt | Literal["auto"]
    data: DataSource
    out: Path | None
    split: Literal["test", "validation"]
    task: Task | Literal["auto"]
    sources: Annotated[int, Field(ge=1, le=16)]
    protocol: ProtocolName
    metrics: Annotated[tuple[str, ...], Field(min_length=1)] | None
    loss: PerceptualKind | Literal["auto"]
    weights: Weights
    cache: Path | None
    batch_size: PositiveInt
    device: str
    devices: Annotated[int, Field(ge=1, le=1024)]
    size: Height
    max_pairs: PositiveInt | None
    output_bars: bool | Literal["auto"]
    extra_metrics: dict[str, Spec]
    allow: tuple[str, ...]
    allow_overlap: bool
    seed: Annotated[int, Field(ge=0, lt=2**32)]
    validation: ValidationSettings | None = None  # from the run that the model came from

    def __post_init__(self) -> None:
        check_names(self.extra_metrics, metrics=self.metrics or ())
        if self.checkpoint and self.generated:
            raise UserError("checkpoint and generated are both set. Score a model or saved outputs, one at a time.")
        if self.data.skip_bad and ("INDEX" in self.naming or "NUMBER" in self.naming):
            raise UserError(f"naming={self.naming} counts the pairs, and data.skip_bad drops some. Repair the data.")
        if not (self.checkpoint or self.generated):
            raise UserError(
                "There is nothing to score. Pass checkpoint=RUN, a run's folder or a .safetensors file, or "
                "generated=DIR, a folder of saved outputs."
            )
