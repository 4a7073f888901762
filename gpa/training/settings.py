"""A run's options, checked. configs/train.yaml holds their defaults and describes each."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from gpa.attention.backends import Backend
from gpa.data.sources import DataSource
from gpa.devices import Precision
from gpa.errors import UserError
from gpa.evaluation.tasks import ValidationSettings
from gpa.losses.perceptual import PerceptualKind
from gpa.models import Architecture, AttentionPlan

Share = Annotated[float, Field(ge=0, lt=1)]


@dataclass(frozen=True)
class PerceptualSettings:
    kind: PerceptualKind
    weights: Path | None


@dataclass(frozen=True)
class LossSettings:
    perceptual: NonNegativeFloat
    self_supervised: NonNegativeFloat
    adversarial: NonNegativeFloat
    affine_noise: Annotated[float, Field(ge=0, lt=0.5)]  # from 0.5 on, a matrix can be singular
    r1_gamma: NonNegativeFloat
    r1_every: PositiveInt
    minibatch_std: bool

    def __post_init__(self) -> None:
        if not (self.perceptual or self.self_supervised or self.adversarial):
            raise UserError(
                "loss.perceptual, loss.self_supervised and loss.adversarial are all 0, so there is nothing to learn. "
                "Give one of them a weight."
            )


@dataclass(frozen=True)
class TrainerSettings:
    max_steps: PositiveInt | None
    max_hours: PositiveFloat | None
    batch_size: Annotated[int, Field(ge=1, le=65536)]
    micro_batch: PositiveInt | None
    checkpoint_activations: bool
    compile: bool
    learning_rate: PositiveFloat
    betas: tuple[Share, Share]
    average_half_life: NonNegativeFloat
    average_ramp: PositiveFloat
    unpaired: bool
    mirror: bool
    redraw_every: PositiveInt
    max_bad_steps: PositiveInt
    max_bad_share: Annotated[float, Field(ge=0, le=1)]
    device: str
    devices: Annotated[int, Field(ge=1, le=1024)]
    precision: Precision
    backend: Backend
    workers: Annotated[int, Field(ge=0, le=256)] | Literal["auto"]
    log_every: PositiveInt
    save_every: PositiveInt
    keep_checkpoints: PositiveInt
    sources: Annotated[int, Field(ge=1, le=16)] = 1

    def __post_init__(self) -> None:
        if self.max_steps is None and self.max_hours is None:
            raise UserError("trainer.max_steps and trainer.max_hours are both null, so the run would not end. Set one.")

    def spent_by(self, step: int, seconds: float) -> bool:
        return step >= (self.max_steps or math.inf) or seconds >= (self.max_hours or math.inf) * 3600


@dataclass(frozen=True)
class TrainSettings:
    run_dir: Path
    init_from: Path | None
    seed: Annotated[int, Field(ge=0, lt=2**32)]
    data: DataSource
    model: Architecture
    attention: AttentionPlan
    perceptual: PerceptualSettings
    loss: LossSettings
    trainer: TrainerSettings
    validation: ValidationSettings

    def __post_init__(self) -> None:
        if self.trainer.unpaired and self.loss.perceptual:
            raise UserError("loss.perceptual needs pairs, and trainer.unpaired is true. Set loss.perceptual=0.")
        if self.trainer.unpaired and self.trainer.sources > 1:
            raise UserError(
                "trainer.sources needs several photos of an outfit, and trainer.unpaired is true. Set it to 1."
            )
        split = (self.trainer.micro_batch or self.trainer.batch_size) < self.trainer.batch_size
        if split and self.loss.adversarial and self.loss.minibatch_std:
            raise UserError(
                "loss.minibatch_std needs the whole batch at once, and trainer.micro_batch splits it. Drop one of them."
            )

    def check_team(self, processes: int) -> None:
        if processes > self.trainer.batch_size:
            raise UserError(
                f"trainer.batch_size={self.trainer.batch_size} is the total, so {processes} processes cannot each have "
                "an image. Use fewer (trainer.devices), or a larger batch."
            )
        if processes > 1 and self.loss.adversarial and self.loss.minibatch_std:
            raise UserError("loss.minibatch_std needs the whole batch in one process. Drop it, or use one device.")


_ADJUSTABLE = (
    "run_dir", "data.root", "data.skip_bad", "perceptual.weights", "cluster",
    "trainer.devices", "trainer.max_bad_steps", "trainer.max_bad_share",
    "trainer.max_steps", "trainer.max_hours", "trainer.device", "trainer.precision", "trainer.backend",
    "trainer.micro_batch", "trainer.checkpoint_activations", "trainer.compile",
    "trainer.workers", "trainer.log_every", "trainer.save_every", "trainer.keep_checkpoints",
)  # fmt: skip


def is_adjustable(option: str) -> bool:
    """Whether it says where, how fast or how long a run trains, rather than what. It may change on resuming."""
    return option in _ADJUSTABLE
