"""Checkpoints: all that resuming needs. The place in the data and every random draw follow from the step."""

import logging
from dataclasses import asdict, dataclass, field
from pathlib import Path

from torch import Tensor, nn

from gpa.data.dataset_framing import DatasetFraming
from gpa.errors import UserError
from gpa.formats import Damaged
from gpa.models.model_file import CHECKPOINT
from gpa.models.provenance import Record
from gpa.options import validate
from gpa.storage import writing
from gpa.training.run_folder import as_config, list_checkpoints
from gpa.training.step import Trainer

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DataMark:
    """Tells a dataset that has moved from another one, by digests."""

    root: str
    examples: int
    digest: str  # of the training outfits' names
    content: str  # of the training photos and poses


@dataclass
class Progress:
    data: DataMark
    step: int = 0
    seconds: float = 0.0  # spent on steps, without validation and saving
    skipped_images: int = 0
    unlogged: dict[str, tuple[float, float]] = field(default_factory=dict)  # each loss's sum and count
    record: Record | None = None


def save_checkpoint(folder: Path, trainer: Trainer, progress: Progress, framing: DatasetFraming | None) -> None:
    path = folder / f"step-{progress.step:09}.safetensors"
    description = {"progress": asdict(progress), "options": as_config(trainer.settings)}
    CHECKPOINT.save(path, state_of(trainer), description | {"framing": framing and asdict(framing)})
    _prune(path, trainer.settings.trainer.keep_checkpoints)


def _prune(newest: Path, keep: int) -> None:
    for old in [other for other in list_checkpoints(newest.parent) if other <= newest][:-keep]:
        old.unlink(missing_ok=True)


def resume(folder: Path, trainer: Trainer, tidy: bool = True) -> Progress | None:
    """Restore the newest whole checkpoint. With `tidy`, damaged ones after it are renamed, and old ones removed."""
    damaged: list[tuple[Path, Damaged]] = []
    for path in reversed(list_checkpoints(folder)):
        try:
            progress = _restore(path, trainer)
        except Damaged as error:
            damaged.append((path, error))
            continue
        if not tidy:
            return progress
        for bad, reason in damaged:
            _log.warning("warning: %s Falling back to %s; the damaged file is kept as .damaged.", reason, path.name)
            with writing(bad):
                bad.replace(bad.with_suffix(".damaged"))
        _prune(path, trainer.settings.trainer.keep_checkpoints)
        _log.info("Resuming from step %d.", progress.step)
        return progress
    if damaged:
        raise UserError(
            f"{damaged[0][1]} No earlier checkpoint is whole either. A new run_dir can start from the averaged "
            f"weights, with init_from={folder.parent / 'model.safetensors'}."
        )
    return None


def state_of(trainer: Trainer) -> dict[str, Tensor]:
    """All of a trainer's state under its stored names: its own tensors, not copies."""
    tensors = nn.ModuleDict({**trainer.networks, "ema": trainer.ema, "scaler": trainer.scaler}).state_dict()
    for name, optimiser in trainer.optimisers.items():
        for key, parameter in trainer.networks[name].named_parameters(f"optimiser.{name}"):
            tensors |= {f"{key}.{slot}": x for slot, x in optimiser.state.get(parameter, {}).items()}
    return tensors


def _restore(path: Path, trainer: Trainer) -> Progress:
    tensors, description = CHECKPOINT.load(path)
    try:
        for name, tensor in state_of(trainer).items():
            tensor.copy_(tensors[name].view(tensor.shape))
        return validate(Progress, description["progress"])
    except (RuntimeError, KeyError, UserError) as error:
        raise UserError(
            f"{path}: it belongs to another run, or a class of your own has other parameters now. Remove it, restore "
            "that class, or choose another run_dir."
        ) from error
