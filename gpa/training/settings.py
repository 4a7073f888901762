"""A run's options, checked. configs/train.yaml holds their defaults and describes each.

A default here is something else: the value that releases without that option implied. Stored runs rely on it, so it
never changes.
"""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from gpa.attention.backends import Backend
from gpa.data.sources import DataSource
from gpa.devices import Precision
from gpa.errors import UserError
from gpa.evaluation.tasks import ValidationSettings
from gpa.losses.perceptual import PerceptualKind
from gpa.models import Architecture, AttentionPlan
from gpa.plugins import Spec

Share = Annotated[float, Field(ge=0, lt=1)]
_TERM_NAME = re.compile(
    r"(?!(step|images|seconds|discriminator|r1|images_per_second|loader_wait|peak_memory|.*(real|fake)_logit|"
    r".*_gradient_norm)$|(validation|attention|skipped|baseline)_)[\w-]+"
)


@dataclass(frozen=True)
class GeneratorSettings:
    network: Spec | None = None


@dataclass(frozen=True)
class PerceptualSettings:
    kind: PerceptualKind
    weights: Path | None
    jitter: Annotated[int, Field(ge=0, le=8)] = 0
    stages: Annotated[int, Field(ge=2, le=5)] = 5


@dataclass(frozen=True)
class LossSettings:
    perceptual: NonNegativeFloat
    self_supervised: NonNegativeFloat
    adversarial: NonNegativeFloat
    affine_noise: Annotated[float, Field(ge=0, lt=0.5)]  # from 0.5 on, a matrix can be singular
    r1_gamma: NonNegativeFloat
    r1_every: PositiveInt
    minibatch_std: bool
    terms: dict[str, Spec] = field(default_factory=dict)
    discriminator: Literal["pixels", "features"] = "pixels"

    def __post_init__(self) -> None:
        for name, spec in self.terms.items():
            if name in self._papers_terms():
                raise UserError(
                    f"loss.terms.{name} has the name of the paper's term. Rename it; loss.{name}=0 drops that."
                )
            if not _TERM_NAME.fullmatch(name):
                raise UserError(
                    f"loss.terms.{name}: the log cannot use that name. Choose another, of letters and digits."
                )
            if type(weight := spec.get("weight")) not in (int, float) or not 0 <= spec["weight"] < math.inf:
                raise UserError(f"loss.terms.{name}.weight={weight} is not possible. Give a number of at least 0.")
        if not any(spec["weight"] for spec in self.specs.values()):
            raise UserError(
                "loss.perceptual, loss.self_supervised and loss.adversarial are all 0, so there is nothing to learn. "
                "Give one of them a weight."
            )

    @property
    def specs(self) -> dict[str, Spec]:
        """Every term by name, as a class with its weight and arguments: the paper's three, then `terms`."""
        return self._papers_terms() | self.terms

    def _papers_terms(self) -> dict[str, Spec]:
        gan: Spec = {"_target_": "gpa.losses.projected.ProjectedAdversarial"}
        if self.discriminator == "pixels":
            gan = {"_target_": "gpa.losses.adversarial.Adversarial", "minibatch_std": self.minibatch_std}
            gan |= {"r1_gamma": self.r1_gamma, "r1_every": self.r1_every}
        return {
            "self_supervised": {
                "_target_": "gpa.losses.self_supervised.SelfSupervised",
                "weight": self.self_supervised,
            },
            "perceptual": {"_target_": "gpa.losses.perceptual.Perceptual", "weight": self.perceptual},
            "adversarial": {**gan, "weight": self.adversarial},
        }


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
    max_images: PositiveInt | None = None
    discriminator_learning_rate: PositiveFloat | None = None
    schedule: Literal["constant", "linear", "cosine"] = "constant"
    decay_share: Annotated[float, Field(gt=0, le=1)] = 1.0
    warmup_steps: NonNegativeInt = 0
    optimiser: Literal["adam", "muon"] = "adam"

    def __post_init__(self) -> None:
        if not (self.max_steps or self.max_images or self.max_hours):
            raise UserError(
                "trainer.max_steps, trainer.max_images and trainer.max_hours are all null, so the run would not end. "
                "Set one."
            )

    def share_spent(self, step: int, seconds: float) -> float:
        """How much of the budget is used, from 0 to 1: of the steps, the images or the hours, whichever is most."""
        spent = (step, self.max_steps), (step * self.batch_size, self.max_images), (seconds / 3600, self.max_hours)
        return min(1.0, max(used / limit for used, limit in spent if limit))

    def spent_by(self, step: int, seconds: float) -> bool:
        return self.share_spent(step, seconds) >= 1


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
    generator: GeneratorSettings = field(default_factory=GeneratorSettings)
    loggers: dict[str, Spec | None] = field(
        default_factory=lambda: {"tensorboard": {"_target_": "gpa.loggers.tensorboard.TensorBoard"}}
    )

    def __post_init__(self) -> None:
        if self.trainer.unpaired and self.loss.perceptual:
            raise UserError("loss.perceptual needs pairs, and trainer.unpaired is true. Set loss.perceptual=0.")
        if self.trainer.unpaired and self.trainer.sources > 1:
            raise UserError(
                "trainer.sources needs several photos of an outfit, and trainer.unpaired is true. Set it to 1."
            )
        if self.loss.adversarial and self.loss.discriminator == "features" and self.perceptual.kind == "pyramid":
            raise UserError(
                "loss.discriminator=features needs a pretrained network, and perceptual=pyramid has none. Use "
                "perceptual=resnet18, or loss.discriminator=pixels."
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
    "run_dir", "data.root", "data.skip_bad", "data.benchmark", "perceptual.weights", "cluster", "allow", "logger",
    "loggers", "trainer.max_images",
    "trainer.devices", "trainer.max_bad_steps", "trainer.max_bad_share",
    "trainer.max_steps", "trainer.max_hours", "trainer.device", "trainer.precision", "trainer.backend",
    "trainer.micro_batch", "trainer.checkpoint_activations", "trainer.compile",
    "trainer.workers", "trainer.log_every", "trainer.save_every", "trainer.keep_checkpoints",
)  # fmt: skip
_RATES = ("trainer.learning_rate", "trainer.discriminator_learning_rate", "trainer.schedule", "trainer.decay_share")


def is_adjustable(option: str) -> bool:
    """Whether an option says where, how fast or how long a run trains, rather than what."""
    return option in _ADJUSTABLE or option.startswith(("loggers.", "validation.weights."))


def may_change(option: str) -> bool:
    """Whether a command may give an option another value when it resumes a run."""
    return is_adjustable(option) or option in _RATES
