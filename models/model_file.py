"""The model file: a generator's weights, with all that rebuilding it needs."""

import math
from collections.abc import Collection
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from gpa.attention.backends import Backend
from gpa.data.dataset_framing import DatasetFraming
from gpa.errors import UserError, first_line
from gpa.formats import Damaged, Format
from gpa.hub import hub_model
from gpa.models.architecture import Architecture
from gpa.models.attention_plan import AttentionPlan
from gpa.models.custom_generator import CustomGenerator
from gpa.models.generator import Generator
from gpa.models.protocol import PoseGenerator
from gpa.options import validate
from gpa.plugins import Spec, named_classes, refuse_unallowed

MODEL = Format("model", version=2)
MODEL_NAME = "model.safetensors"
BEST_NAME = "best.safetensors"


@dataclass(frozen=True)
class _Description:
    model: Architecture
    attention: AttentionPlan
    step: int
    validation_l1: float | None
    habits: DatasetFraming | None = None
    network: Spec | None = None
    validation: dict[str, float] | None = None  # the scores at this step, by metric


def build_generator(
    architecture: Architecture, attention: AttentionPlan, backend: Backend, network: Spec | None
) -> PoseGenerator:
    """An untrained generator: the user's class that `network` names, or else ours."""
    if network is not None:
        return CustomGenerator(network, architecture, attention, backend)
    return Generator(architecture, attention, backend)


def save_model(
    path: Path,
    generator: PoseGenerator,
    step: int,
    validation_l1: float | None = None,
    habits: DatasetFraming | None = None,
    validation: dict[str, float] | None = None,
) -> None:
    description = _Description(
        generator.architecture, generator.attention, step, validation_l1, habits, generator.spec, validation
    )
    MODEL.save(path, generator.state_dict(), asdict(description))


def load_framing(path: Path) -> DatasetFraming | None:
    return validate(_Description, MODEL.describe(path)).habits


def validation_scores(path: Path) -> dict[str, float]:
    """The validation scores that a model file records. The first release recorded only a best model's `l1`."""
    l1 = _stored(path, "validation_l1")
    return _stored(path, "validation") or ({} if l1 is None else {"l1": l1})


def best_score(path: Path, metric: str = "l1", higher_is_better: bool = False) -> float:
    """The validation score that a new model has to beat to replace this file."""
    return validation_scores(path).get(metric, -math.inf if higher_is_better else math.inf)


def saved_step(path: Path) -> int:
    """The step at which a model file was saved, or 0 if it is absent or damaged."""
    return _stored(path, "step") or 0


def _stored(path: Path, name: str) -> Any:
    try:
        return MODEL.describe(path).get(name)
    except Damaged:
        return None


def find_model(run_or_file: Path) -> Path:
    """The model file that a run's folder, a file or hf://USER/REPOSITORY stands for. The last is downloaded."""
    if shared := hub_model(run_or_file):
        return shared.fetch()
    path = run_or_file / MODEL_NAME if run_or_file.is_dir() else run_or_file
    if not path.is_file():
        inside = sorted(run_or_file.glob(f"*/{MODEL_NAME}"))
        hint = f", such as {inside[0].parent}" if inside else ""
        raise UserError(f"{path}: there is no such model file. Give a .safetensors file or a run's folder{hint}.")
    return path


def load_model(path: Path, backend: Backend = "auto", allow: Collection[str] = ()) -> tuple[PoseGenerator, int]:
    """The generator, on the CPU and in eval mode, and the step at which it was saved.

    `allow` names the user's classes that may be imported for it.
    """
    weights, stored = MODEL.load(path)
    refuse_unallowed(stored, allow, path)
    custom = bool(named_classes(stored))
    try:
        description = validate(_Description, stored)
        with torch.device("cpu" if custom else "meta"):  # a user's class may keep tensors that the file lacks
            generator = build_generator(description.model, description.attention, backend, description.network)
        generator.load_state_dict(weights, assign=True)
    except (UserError, RuntimeError) as error:
        remedy = "Its classes have to be as they were in training." if custom else "Copy it again from its run."
        cause = str(error).rstrip(".") if isinstance(error, UserError) else first_line(error)
        raise UserError(f"{path}: its weights and description do not make a model ({cause}). {remedy}") from error
    return generator.eval().requires_grad_(False), description.step
