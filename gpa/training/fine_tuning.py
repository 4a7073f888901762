"""`init_from`: a new run that starts from another's weights. Its optimisers, step and time start at zero."""

import json
import logging
import re
from dataclasses import asdict
from pathlib import Path

from torch import Tensor, nn

from gpa.errors import UserError
from gpa.formats import Damaged
from gpa.models.model_file import MODEL, find_model
from gpa.options import flatten
from gpa.training.run_folder import CHECKPOINT, CHECKPOINTS_NAME, list_checkpoints, read_config
from gpa.training.step import Trainer

_INPUT_OPTIONS = ("heatmap_sigma", "heatmap_gain", "logit_range", "tracking.colours")  # they change no shape
_log = logging.getLogger(__name__)


def start_from(origin: Path, trainer: Trainer) -> None:
    """Give the generator the EMA weights of `origin`. A run's folder or a checkpoint also has the other networks."""
    path = [*list_checkpoints(origin / CHECKPOINTS_NAME)[-1:], origin][0]
    if path.parent.name == CHECKPOINTS_NAME or _is_checkpoint(path):
        (stored, description), prefix = CHECKPOINT.load(path), "average."
        description = description.get("options") or read_config(path.parent.parent) or {}
    else:
        (stored, description), prefix = MODEL.load(path := find_model(path)), ""
    if trainer.generator.spec and not any(name.startswith(f"{prefix}network.") for name in stored):
        # A user's subclass of our generator holds the same weights one level down.
        stored = {re.sub(f"^{re.escape(prefix)}", f"{prefix}network.", name): x for name, x in stored.items()}
    # Attention layers may differ between the two runs, so theirs are taken only where they fit.
    if misfit := _misfit(trainer.generator, stored, prefix, optional=".attention."):
        raise UserError(
            f"init_from={path} is another network: {misfit}. Repeat its scale, architecture, recipe and model "
            "options, and with a guide or recipe=quick its attention too."
        )
    for generator in (trainer.generator, trainer.ema):
        _fill(generator, stored, prefix)
    for name, network in trainer.networks.items():
        if name == "generator":
            continue
        if not any(key.startswith(f"{name}.") for key in stored):
            _log.warning("warning: %s has no %s, so this run's starts untrained.", path, name)
        elif misfit := _misfit(network, stored, f"{name}."):
            _log.warning("warning: the %s of %s does not fit (%s), so this run's starts untrained.", name, path, misfit)
        else:
            _fill(network, stored, f"{name}.")
    _log.info("Starting from the weights of %s.", path)
    before, now = dict(flatten(description.get("model", {}))), dict(flatten(asdict(trainer.settings.model)))
    if changed := [name for name in _INPUT_OPTIONS if before and before.get(name) != now.get(name)]:
        options = " ".join(f"model.{name}={json.dumps(before.get(name))}" for name in changed)
        _log.warning(
            "warning: they were trained with %s. Pass that too, or they will not draw what they drew.", options
        )


def _is_checkpoint(path: Path) -> bool:
    try:
        return bool(CHECKPOINT.describe(path))
    except Damaged:
        return False


def _misfit(network: nn.Module, stored: dict[str, Tensor], prefix: str, optional: str | None = None) -> str | None:
    """The first tensor that differs in shape between the network and the stored one, but for `optional` names."""
    own = network.state_dict(prefix=prefix)
    for name in sorted({name for name in stored if name.startswith(prefix)} | set(own)):
        there, here = (tuple(x[name].shape) if name in x else "absent" for x in (stored, own))
        if there != here and not (optional and optional in name):
            return f"{name} is {there} there and {here} here"
    return None


def _fill(network: nn.Module, stored: dict[str, Tensor], prefix: str) -> None:
    for name, tensor in network.state_dict(prefix=prefix).items():
        if name in stored and stored[name].shape == tensor.shape:
            tensor.copy_(stored[name])
