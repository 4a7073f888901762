"""`gpa train` and `python train.py`."""

import logging
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig

from gpa.cli.console import console
from gpa.cli.hydra_app import as_job, compose_options, in_sweep, key_of, pasted, run_app
from gpa.cli.resuming import Command, inherited_options, repeated_options, resumed_options
from gpa.cli.sweeps import job_folder, swept_keys, take_gpus, twin_job, visible_gpus
from gpa.devices import tune_process
from gpa.errors import UserError
from gpa.models.provenance import Record
from gpa.options import flatten, is_within, validate
from gpa.processes.launching import find_launch, run_on_team
from gpa.processes.team import Team
from gpa.training import run_folder
from gpa.training.loop import train
from gpa.training.recording import Invocation
from gpa.training.settings import TrainSettings

_NOT_STORED = ("scale", "allow")  # the first only supplies values to other options; trust is never read from a file
_log = logging.getLogger(__name__)


def main() -> None:
    with console():
        call(sys.argv[1:], owns_process=True)


def call(words: Sequence[str], owns_process: bool = False) -> Path:
    """Train as these words of a command line say. Returns the run's folder, or the sweep's."""
    # A launcher's process has another command line and environment.
    folders, sweep = run_app("train", partial(_job, [*map(pasted, words)], visible_gpus(), owns_process), words)
    return (sweep or folders[0]).absolute()


def compose_settings(overrides: Sequence[str]) -> TrainSettings:
    """The settings that these words of a command line stand for."""
    return _settings(compose_options("train", overrides))


def plan_command(overrides: Sequence[str]) -> tuple[TrainSettings, Invocation]:
    """What `gpa train` would train for these words."""
    with as_job("train", overrides) as options:
        return _plan_run(options, Path(str(options["run_dir"])))


def _plan_run(options: dict[str, Any], folder: Path) -> tuple[TrainSettings, Invocation]:
    """What Hydra's present job trains in `folder`: a run that it resumes, a recorded one again, or a new one."""
    hydra = HydraConfig.get()
    choices = {group: choice for group, choice in hydra.runtime.choices.items() if not group.startswith("hydra")}
    words, last_step = tuple(hydra.overrides.task), options.get(run_folder.LAST_STEP)
    invocation = Invocation(words, choices)
    if recorded := "format_version" in options:  # the config is a run's config.yaml
        record = options.get("record")
        invocation = _repeating(validate(Record, record), words) if record else Invocation(words, choices=None)
        options = run_folder.options_of(options, Path(run_folder.CONFIG_NAME))
    command = Command(hydra.job.config_name or "train", words, options, choices)
    if stored := run_folder.stored_run(folder):
        options = resumed_options(command, stored, folder)
    elif invocation.repeats:
        options = repeated_options(command, invocation.repeats, last_step)
    elif options["init_from"] and not recorded:
        options = inherited_options(command)
    settings = replace(_settings(options), run_dir=folder)
    if not (stored or in_sweep()):
        _refuse_idle(command, settings)
    if not find_launch(os.environ):  # launched processes learn a stored run's batch size only once they have met
        settings.check_team(settings.trainer.devices)
    return settings, invocation


def _repeating(record: Record, words: Sequence[str]) -> Invocation:
    """The invocation of a run that repeats a record: the commands of that run, and then these words."""
    typed = [*record.command, *(word for start in record.resumed for word in start.command), *words]
    return Invocation(tuple({key_of(word): word for word in typed}.values()), record.choices, record)


def tune_for(settings: TrainSettings, owns_process: bool = True) -> None:
    options = settings.trainer
    short_of_memory = options.micro_batch is not None or options.checkpoint_activations
    on_cpu = options.device == "cpu" or not torch.cuda.is_available()
    torch.backends.cudnn.benchmark = not on_cpu  # a run's shapes never change, so the search pays
    if owns_process:  # this cannot be undone
        tune_process(keep_freed_memory=on_cpu and not short_of_memory)


def _settings(options: dict[str, Any]) -> TrainSettings:
    return validate(TrainSettings, {name: value for name, value in options.items() if name not in _NOT_STORED})


def _refuse_idle(command: Command, settings: TrainSettings) -> None:
    """Refuse an option that is typed but has no effect, unless the command also names what switches it off."""
    for option, switch in settings.idle_options().items():
        switched = any(switch in (key, f"{key}.kind", f"model.{key}") for key in command.keys)
        if not switched and (typed := [key for key in command.keys if is_within(key, option)]):
            value = dict(flatten(run_folder.as_config(settings))).get(switch, "on")
            raise UserError(f"{typed[0]} has no effect, since {switch} is {value}. Leave it out, or change that.")


def _job(typed: list[str], gpus: list[str], owns_process: bool, options: dict[str, Any]) -> Path:
    swept = swept_keys(typed) if in_sweep() else set()
    folder = job_folder(swept) if in_sweep() else Path(str(options["run_dir"]))
    try:
        settings, invocation = _plan_run(options, folder)
        if in_sweep() and (twin := twin_job(settings, swept)):
            _log.info("%s is left out: it would train the same model as %s", folder.name, twin)
        else:
            take_gpus(gpus, settings.trainer.devices)
            job = partial(_train, settings, invocation, owns_process)
            run_on_team(job, settings.trainer.devices, settings.trainer.device, "trainer.devices")
    except Exception as error:
        launch = find_launch(os.environ)
        if (launch is None or launch.team.is_main) and (in_sweep() or (folder / run_folder.LOG_NAME).is_file()):
            run_folder.note_failure(folder, error)
        raise
    return Path(HydraConfig.get().sweep.dir) if in_sweep() else folder


def _train(settings: TrainSettings, invocation: Invocation, owns_process: bool, team: Team) -> None:
    tune_for(settings, owns_process or team.size > 1)
    train(settings, invocation, team)
    if team.is_main:
        run_folder.note_last_step(settings)
