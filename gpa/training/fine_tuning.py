"""`init_from`: a new run that starts from another's weights. Its optimisers, step and time start at zero."""

import json
import logging
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter
from torch import Tensor, nn

from gpa.errors import UserError
from gpa.models import model_file
from gpa.models.provenance import Record
from gpa.options import differing, flatten, is_within
from gpa.training.run_folder import CHECKPOINTS_NAME, as_config, list_checkpoints
from gpa.training.step import Trainer

_log = logging.getLogger(__name__)


def origin_file(origin: Path, step: int | None = None) -> Path:
    """The file that `init_from` stands for. Of a run's folder that is its checkpoint of `step`, or else its last."""
    checkpoints = list_checkpoints(origin / CHECKPOINTS_NAME)
    of_step = [path for path in checkpoints if path.stem == f"step-{step or 0:09}"]
    return (of_step or checkpoints or [model_file.find_model(origin)])[-1]


def model_options(path: Path) -> dict[str, Any]:
    """The sections of a run's options that describe the model in this file."""
    described = model_file.describe_model(path)
    stored = TypeAdapter(type(described)).dump_python(described, mode="json")
    return {"model": stored["model"], "attention": stored["attention"], "generator": {"network": stored["network"]}}


def start_from(trainer: Trainer, repeats: Record | None) -> Path | None:
    """Give the generator the EMA weights that `init_from` names, if any. Returns their file.

    A checkpoint also has the other networks. A run that `repeats` a record takes the recorded step.
    """
    if not (origin := trainer.settings.init_from):
        return None
    path = origin_file(origin, repeats.init_from.step if repeats and repeats.init_from else None)
    _fill_generator(trainer, path)
    stored = model_file.CHECKPOINT.load(path)[0] if model_file.is_checkpoint(path) else {}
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
    return path


def _fill_generator(trainer: Trainer, path: Path) -> None:
    weights, options, config = model_file.read_weights(path), model_options(path), as_config(trainer.settings)
    if trainer.generator.spec and not any(name.startswith("network.") for name in weights):
        # A user's subclass of our generator holds the same weights one level down.
        weights = {f"network.{name}": x for name, x in weights.items()}
    changed = differing(options, {section: config[section] for section in options})
    before = {name: value for name, value in flatten(options) if any(is_within(x, name) for x in changed)}
    theirs = " ".join(f"{name}={json.dumps(value, separators=(',', ':'))}" for name, value in before.items())
    # Attention layers may differ between the two runs, so theirs are taken only where they fit.
    if misfit := _misfit(trainer.generator, weights, "", optional=".attention."):
        raise UserError(
            f"init_from={path} is another network, with {theirs or 'other classes'}: {misfit}. Leave out what changes "
            "those options, and they are inherited."
        )
    if theirs:
        _log.warning("warning: the weights were trained with %s, so their first pictures will differ.", theirs)
    for generator in (trainer.generator, trainer.ema):
        _fill(generator, weights, "")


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
