"""A run's options, checked. configs/train.yaml holds their defaults and describes each."""

import math
import re
from dataclasses import dataclass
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
from gpa.options import is_within
from gpa.plugins import Spec

_R1_PER_PIXEL = 0.0002  # Karras et al., arXiv 2006.06676
# These have no discriminator, and do not use the perceptual distance. Any other term may.
_PLAIN_TERMS = {"gpa.losses.position.Position", "gpa.losses.histogram.HistogramLoss", "gpa.losses.ssim.SsimLoss"}
_ON_PAIRS = {"gpa.losses.projected.DetailAdversarial", "gpa.losses.close_up.CloseUp"}  # these see no affine task
Share = Annotated[float, Field(ge=0, lt=1)]
_TERM_NAME = re.compile(
    r"(?!(step|images|seconds|discriminator|r1|learning_rate|images_per_second|loader_wait|peak_memory|.*(real|fake)_logit|"
    r".*_gradient_norm)$|(validation|attention|skipped|baseline)_)[\w-]+"
)


@dataclass(frozen=True)
class GeneratorSettings:
    network: Spec | None


@dataclass(frozen=True)
class PerceptualSettings:
    kind: PerceptualKind
    weights: Path | None
    pixels: NonNegativeFloat
    pixels_on_affine: NonNegativeFloat
    jitter: Annotated[int, Field(ge=0, le=8)]
    stages: Annotated[int, Field(ge=2, le=5)]


@dataclass(frozen=True)
class LossSettings:
    perceptual: NonNegativeFloat
    self_supervised: NonNegativeFloat
    adversarial: NonNegativeFloat
    discriminator: Literal["pixels", "features", "auto"]
    discriminator_heatmap_gain: PositiveFloat | None
    discriminator_detail_gain: NonNegativeFloat
    affine_noise: Annotated[float, Field(ge=0, lt=0.5)]  # from 0.5 on, a matrix can be singular
    r1_gamma: NonNegativeFloat | Literal["auto"]
    r1_every: PositiveInt
    minibatch_std: bool
    terms: dict[str, Spec]

    def __post_init__(self) -> None:
        for name, spec in self.terms.items():
            if name in ("self_supervised", "perceptual", "adversarial"):
                raise UserError(
                    f"loss.terms.{name} has the name of the paper's term. Rename it; loss.{name}=0 drops that."
                )
            if not _TERM_NAME.fullmatch(name):
                raise UserError(
                    f"loss.terms.{name}: the log cannot use that name. Choose another, of letters and digits."
                )
            if type(weight := spec.get("weight")) not in (int, float) or not 0 <= spec["weight"] < math.inf:
                raise UserError(f"loss.terms.{name}.weight={weight} is not possible. Give a number of at least 0.")
        if not any(
            [self.perceptual, self.self_supervised, self.adversarial, *(x["weight"] for x in self.terms.values())]
        ):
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
    sources: Annotated[int, Field(ge=1, le=16)]
    max_images: PositiveInt | None
    optimiser: Literal["adam", "muon"]
    muon_learning_rate: PositiveFloat | None
    discriminator_learning_rate: PositiveFloat | dict[str, PositiveFloat] | None
    schedule: Literal["constant", "linear", "cosine"]
    decay_share: Annotated[float, Field(gt=0, le=1)]
    warmup_steps: NonNegativeInt
    given_exposure: Annotated[float, Field(ge=0, le=1)]
    neighbour_share: Annotated[float, Field(ge=0, le=0.5)]
    affine_share: Annotated[float, Field(ge=0, le=0.5)]

    def __post_init__(self) -> None:
        if not (self.max_steps or self.max_images or self.max_hours):
            raise UserError(
                "trainer.max_steps, trainer.max_images and trainer.max_hours are all null, so the run would not end. "
                "Set one."
            )

    def shares_spent(self, step: int, seconds: float) -> dict[str, float]:
        """How much is used of each limit that the budget has, by its option's name."""
        used = {"max_steps": step, "max_images": step * self.batch_size, "max_hours": seconds / 3600}
        return {name: x / limit for name, x in used.items() if (limit := getattr(self, name))}

    def share_spent(self, step: int, seconds: float) -> float:
        """How much of the budget is used, from 0 to 1: of the steps, the images or the hours, whichever is most."""
        return min(1.0, max(self.shares_spent(step, seconds).values()))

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
    generator: GeneratorSettings
    loggers: dict[str, Spec | None]

    def __post_init__(self) -> None:
        self.data.conditions(self.model.conditions)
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

    @property
    def discriminator(self) -> str:
        """What the paper's GAN term judges: "pixels" or "features"."""
        if self.loss.discriminator != "auto":
            return self.loss.discriminator
        return "pixels" if self.perceptual.kind == "pyramid" else "features"

    @property
    def loss_terms(self) -> dict[str, Spec]:
        """Every term by name, as a class with its weight and arguments: the paper's three, then `loss.terms`."""
        loss, pixels = self.loss, self.model.height * self.model.width
        r1_by_size = _R1_PER_PIXEL * pixels / self.trainer.batch_size
        gan: Spec = {"_target_": "gpa.losses.projected.ProjectedAdversarial"}
        if self.discriminator == "pixels":
            gan = {
                "_target_": "gpa.losses.adversarial.Adversarial",
                "r1_gamma": r1_by_size if loss.r1_gamma == "auto" else loss.r1_gamma,
                "r1_every": loss.r1_every,
                "minibatch_std": loss.minibatch_std,
                "heatmap_gain": loss.discriminator_heatmap_gain,
                "detail_gain": loss.discriminator_detail_gain,
            }
        return {
            "self_supervised": {"_target_": "gpa.losses.perceptual.SelfSupervised", "weight": loss.self_supervised},
            "perceptual": {"_target_": "gpa.losses.perceptual.Perceptual", "weight": loss.perceptual},
            "adversarial": gan | {"weight": loss.adversarial},
            **loss.terms,
        }

    def idle_options(self) -> dict[str, str]:
        """The options that have no effect on this run, each with the option that has switched its part off."""
        model, attention, loss, trainer = self.model, self.attention, self.loss, self.trainer
        kind, guide, tracking = attention.kind, model.guide, model.tracking
        classes = {x.get("_target_") for x in loss.terms.values() if x["weight"]}
        others = classes - _PLAIN_TERMS
        draws_affine = loss.self_supervised or trainer.affine_share or others - _ON_PAIRS
        draws_affine = draws_affine or (trainer.unpaired and not loss.adversarial)
        on_pixels = "loss.r1_gamma loss.r1_every loss.minibatch_std"
        on_pixels += " loss.discriminator_heatmap_gain loss.discriminator_detail_gain"
        network = "perceptual.weights perceptual.jitter perceptual.stages"
        replaced = "model.tracking.steering model.tracking.colours model.tracking.refining"
        parts = [
            ("attention.kind", kind != "gpa", "attention.routing_size attention.cell attention.kappa"),
            ("attention.kind", kind not in ("nystrom", "performer"), "attention.rank"),
            ("attention.kind", kind != "performer", "trainer.redraw_every"),
            ("model.guide", bool(guide and tracking), replaced),
            ("model.guide.scene", bool(guide and not guide.scene), "model.guide.pasted"),
            ("trainer.unpaired", trainer.unpaired, "trainer.given_exposure"),
            ("model.tracking.steering", bool(tracking and not tracking.steering), "model.tracking.refining"),
            ("perceptual.kind", self.perceptual.kind == "pyramid", network),
            ("loss.self_supervised", not (loss.self_supervised or others - _ON_PAIRS), "perceptual.pixels_on_affine"),
            ("loss.perceptual", not (loss.perceptual or others), "perceptual.pixels"),
            ("loss.discriminator", self.discriminator != "pixels", on_pixels),
            ("loss.adversarial", not loss.adversarial, f"loss.discriminator {on_pixels}"),
            ("loss.adversarial", not (loss.adversarial or others), "trainer.discriminator_learning_rate"),
            ("loss.self_supervised", not draws_affine, "loss.affine_noise"),
            ("trainer.optimiser", trainer.optimiser != "muon", "trainer.muon_learning_rate"),
            ("trainer.schedule", trainer.schedule == "constant", "trainer.decay_share"),
        ]
        return {option: switch for switch, is_off, options in parts if is_off for option in options.split()}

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
_RATES = (
    "trainer.learning_rate", "trainer.muon_learning_rate", "trainer.discriminator_learning_rate", "trainer.schedule",
    "trainer.decay_share",
)  # fmt: skip


def is_adjustable(option: str) -> bool:
    """Whether an option says where, how fast or how long a run trains, rather than what."""
    return option in _ADJUSTABLE or option.startswith(("loggers.", "validation.weights."))


def may_change(option: str) -> bool:
    """Whether a command may give an option another value when it resumes a run."""
    moved = bool(re.fullmatch(r"data\.maps\.[^.]+\.folder", option))  # but runs with other folders are no repeats
    return moved or is_adjustable(option) or any(is_within(option, rate) for rate in _RATES)
