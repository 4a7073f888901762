"""The model file: a generator's weights, with all that rebuilding it needs."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from gpa.attention.backends import Backend
from gpa.data.dataset_framing import DatasetFraming
from gpa.data.fingerprints import recognise
from gpa.data.photos import Photo
from gpa.errors import UserError, first_line
from gpa.formats import Damaged, Format
from gpa.hub import hub_model
from gpa.models.architecture import Architecture
from gpa.models.attention_plan import AttentionPlan
from gpa.models.generator import Generator
from gpa.models.protocol import CustomGenerator, PoseGenerator
from gpa.models.provenance import Record
from gpa.options import validate
from gpa.plugins import Spec, named_classes, refuse_unallowed

MODEL, CHECKPOINT = Format("model", version=3), Format("checkpoint", version=3)
MODEL_NAME = "model.safetensors"
BEST_NAME = "best.safetensors"
EMA_PREFIX = "ema."  # of the model's weights among a checkpoint's tensors


@dataclass(frozen=True)
class ModelDescription:
    """What a model file says beside its weights. `validation` has the scores at this step, by metric."""

    model: Architecture
    attention: AttentionPlan
    network: Spec | None
    step: int
    framing: DatasetFraming | None = None
    validation: dict[str, float] = field(default_factory=dict)
    validation_pairs: str | None = None  # a digest of the pairs that those scores are of
    record: Record | None = None


def build_generator(
    architecture: Architecture, attention: AttentionPlan, backend: Backend, network: Spec | None
) -> PoseGenerator:
    """An untrained generator: the user's class that `network` names, or else ours."""
    if network is not None:
        return CustomGenerator(network, architecture, attention, backend)
    return Generator(architecture, attention, backend)


def save_model(path: Path, generator: PoseGenerator, step: int, **described: Any) -> None:
    """Write a model file. `described` are further fields of its `ModelDescription`."""
    description = ModelDescription(generator.architecture, generator.attention, generator.spec, step, **described)
    MODEL.save(path, generator.state_dict(), asdict(_shareable(description)))


def is_checkpoint(path: Path) -> bool:
    try:
        with safe_open(path, "pt") as file:
            return (file.metadata() or {}).get("format") == f"gpa-{CHECKPOINT.kind}"
    except (OSError, SafetensorError):
        return False


def describe_model(path: Path) -> ModelDescription:
    """The description of the model in a model file or a checkpoint. Its weights are not read."""
    of_checkpoint = is_checkpoint(path)
    stored = (CHECKPOINT if of_checkpoint else MODEL).describe(path)
    if of_checkpoint and not stored.get("options"):
        raise UserError(f"{path}: this checkpoint does not describe its model. Give its run's {MODEL_NAME}.")
    try:
        return _shareable(validate(ModelDescription, _of_checkpoint(stored) if of_checkpoint else stored))
    except (UserError, KeyError, TypeError) as error:
        raise Damaged(f"{path}: it describes no model ({first_line(error)}). Copy it again from its run.") from error


def read_weights(path: Path) -> dict[str, Tensor]:
    """The generator's weights in a model file, or their EMA in a checkpoint."""
    if not is_checkpoint(path):
        return MODEL.load(path)[0]
    tensors = CHECKPOINT.load(path)[0]
    return {name.removeprefix(EMA_PREFIX): x for name, x in tensors.items() if name.startswith(EMA_PREFIX)}


def weights_checksum(path: Path) -> str:
    """The SHA-256 of a model's weights: the same for its model file, its checkpoint and any copy."""
    digest = hashlib.sha256()
    for name, tensor in sorted(read_weights(path).items()):
        digest.update(f"{name}{tuple(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def trained_on(path: Path, photos: Sequence[Photo]) -> list[bool | None]:
    """Whether a model was trained on each photo, in any name, size or encoding. None where its record cannot tell."""
    if (record := describe_model(path).record) is None:
        return [None] * len(photos)
    return [found or (False if record.all_photos_known else None) for found in recognise(photos, record.fingerprints)]


def saved_step(path: Path) -> int:
    """The step at which a model file was saved, or 0 if it is absent or damaged."""
    try:
        return describe_model(path).step
    except Damaged:
        return 0


def _shareable(description: ModelDescription) -> ModelDescription:
    return replace(description, record=description.record and description.record.without_paths())


def _of_checkpoint(stored: dict[str, Any]) -> dict[str, Any]:
    options, progress = stored["options"], stored["progress"]
    generator = {"model": options["model"], "attention": options["attention"], **options["generator"]}
    return generator | {"step": progress["step"], "record": progress["record"], "framing": stored["framing"]}


def find_model(run_or_file: Path) -> Path:
    """The model file that a run's folder, a file or hf://USER/REPOSITORY stands for. The last is downloaded."""
    if shared := hub_model(run_or_file):
        return shared.fetch()
    path = run_or_file / MODEL_NAME if run_or_file.is_dir() else run_or_file
    if not path.is_file():
        inside = sorted(run_or_file.glob(f"[!.]*/{MODEL_NAME}"))
        hint = f", such as {inside[0].parent}" if inside else ""
        raise UserError(f"{path}: there is no such model file. Give a .safetensors file or a run's folder{hint}.")
    return path


def load_model(path: Path, allow: Collection[str] = ()) -> tuple[PoseGenerator, int]:
    """The generator of a model file or checkpoint, on the CPU and in eval mode, and the step at which it was saved.

    `allow` names the user's classes that may be imported for it.
    """
    weights, description = read_weights(path), describe_model(path)
    specs = [description.network, description.attention.layer]
    refuse_unallowed(specs, allow, path)
    custom = bool(named_classes(specs))
    try:
        with torch.device("cpu" if custom else "meta"):  # a user's class may keep tensors that the file lacks
            generator = build_generator(description.model, description.attention, "auto", description.network)
        generator.load_state_dict(weights, assign=True)
    except (UserError, RuntimeError, TypeError) as error:
        remedy = "Its classes have to be as they were in training." if custom else "Copy it again from its run."
        cause = str(error).rstrip(".") if isinstance(error, UserError) else first_line(error)
        raise UserError(f"{path}: its weights and description do not make a model ({cause}). {remedy}") from error
    return generator.eval().requires_grad_(False), description.step
