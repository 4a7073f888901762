"""`init_from`: a new run that starts from another's weights. Its optimisers, step and time start at zero."""

import logging
from pathlib import Path

import torch
from torch import Tensor, nn

from gpa.errors import UserError
from gpa.models.model_file import MODEL, find_model
from gpa.storage import Damaged
from gpa.training.checkpoints import CHECKPOINT, list_checkpoints
from gpa.training.run_folder import CHECKPOINTS_NAME
from gpa.training.step import Trainer

_log = logging.getLogger(__name__)


def start_from(origin: Path, trainer: Trainer) -> None:
    """The generator takes the averaged weights. A run's folder or a checkpoint also has a discriminator to give."""
    path = [*list_checkpoints(origin / CHECKPOINTS_NAME)[-1:], origin][0]
    if path.parent.name == CHECKPOINTS_NAME or _is_checkpoint(path):
        stored, prefix = CHECKPOINT.load(path)[0], "average."
    else:
        stored, prefix = MODEL.load(path := find_model(path))[0], ""
    for generator in (trainer.generator, trainer.average):
        _fill(generator, stored, prefix, path)
    discriminator = trainer.networks.get("discriminator")
    if discriminator and any(name.startswith("discriminator.") for name in stored):
        _fill(discriminator, stored, "discriminator.", path)
    elif discriminator:
        _log.warning("warning: %s has no discriminator, so this run's starts untrained.", path)
    _log.info("Starting from the weights of %s.", path)


def _is_checkpoint(path: Path) -> bool:
    try:
        return bool(CHECKPOINT.describe(path))
    except Damaged:
        return False


@torch.no_grad()
def _fill(network: nn.Module, stored: dict[str, Tensor], prefix: str, path: Path) -> None:
    """Attention layers have no parameters, so they may differ between the two runs."""
    own = dict(network.named_parameters(prefix.rstrip(".")))
    theirs = {name for name in stored if name.startswith(prefix) and ".attention." not in name}
    for name in sorted(theirs | set(own)):
        shapes = [tuple(x[name].shape) if name in x else "absent" for x in (stored, own)]
        if shapes[0] != shapes[1]:
            raise UserError(
                f"init_from={path} is another network: {name} is {shapes[0]} there and {shapes[1]} here. "
                "Repeat its scale, architecture and model options."
            )
        own[name].copy_(stored[name])
