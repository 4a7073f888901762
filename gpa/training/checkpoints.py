"""Checkpoints: all that resuming needs. The place in the data and every random draw follow from the step."""

import logging
from dataclasses import asdict, dataclass
from pathlib import Path

from torch import Tensor, nn

from gpa.errors import UserError
from gpa.storage import Format
from gpa.training.step import Trainer

CHECKPOINT = Format("checkpoint", version=1)
_log = logging.getLogger(__name__)


@dataclass
class Progress:
    step: int = 0
    seconds: float = 0.0  # spent on steps, without validation and saving


def list_checkpoints(folder: Path) -> list[Path]:
    """Oldest first."""
    return sorted(folder.glob("step-*.safetensors"))


def save_checkpoint(folder: Path, trainer: Trainer, progress: Progress, keep: int) -> None:
    path = folder / f"step-{progress.step:09}.safetensors"
    CHECKPOINT.save(path, _state(trainer), {"progress": asdict(progress), "scaler": trainer.scaler.state_dict()})
    for old in [other for other in list_checkpoints(folder) if other <= path][:-keep]:
        old.unlink()


def resume(folder: Path, trainer: Trainer) -> Progress:
    """Restore the newest checkpoint, if there is one."""
    paths = list_checkpoints(folder)
    if not paths:
        return Progress()
    tensors, description = CHECKPOINT.load(paths[-1])
    try:
        for name, tensor in _state(trainer).items():
            tensor.copy_(tensors[name].view(tensor.shape))
        progress = Progress(**description["progress"])
    except (RuntimeError, KeyError, TypeError) as error:
        raise UserError(f"{paths[-1]}: it belongs to another run. Remove it, or choose another run_dir.") from error
    if description["scaler"]:
        trainer.scaler.load_state_dict(description["scaler"])
    _log.info("Resuming from step %d.", progress.step)
    return progress


def _state(trainer: Trainer) -> dict[str, Tensor]:
    """The trainer's own tensors, not copies."""
    tensors = nn.ModuleDict({**trainer.networks, "average": trainer.average}).state_dict()
    for name, optimiser in trainer.optimisers.items():
        for key, parameter in trainer.networks[name].named_parameters():
            tensors |= {f"adam.{name}.{key}.{slot}": x for slot, x in optimiser.state[parameter].items()}
    return tensors
