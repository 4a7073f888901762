"""`gpa train` and `python train.py`."""

import hashlib
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser

from gpa.cli.hydra_app import available_configs, compose_options, in_sweep, run_app
from gpa.cli.resuming import NOT_STORED, resumed_options
from gpa.devices import tune_process
from gpa.options import validate
from gpa.processes.clusters import find_launch
from gpa.processes.launching import run_on_team
from gpa.processes.team import Team
from gpa.training.run_folder import LOG_NAME, note_failure
from gpa.training.settings import TrainSettings, is_adjustable


def main() -> None:
    run_app("train", partial(_job, sys.argv[1:]))  # a launcher's process has another command line


def compose_settings(overrides: Sequence[str]) -> TrainSettings:
    """The settings that these words of a command line stand for."""
    return _settings(compose_options("train", overrides))


def settings_to_run(overrides: Sequence[str]) -> TrainSettings:
    """The settings that `gpa train` would run with for these words: those of a run that they resume, too."""
    with available_configs():
        options = compose_options("train", overrides)
        return _settings(resumed_options(Path(str(options["run_dir"])), options, overrides, "train"))


def tune_for(settings: TrainSettings) -> None:
    options = settings.trainer
    short_of_memory = options.micro_batch is not None or options.checkpoint_activations
    on_cpu = options.device == "cpu" or not torch.cuda.is_available()
    torch.backends.cudnn.benchmark = not on_cpu  # a run's shapes never change, so the search pays
    tune_process(keep_freed_memory=on_cpu and not short_of_memory)


def _settings(options: dict[str, Any]) -> TrainSettings:
    return validate(TrainSettings, {name: value for name, value in options.items() if name not in NOT_STORED})


def _job(words: list[str], options: dict[str, Any]) -> None:
    folder = _job_folder(words) if in_sweep() else Path(str(options["run_dir"]))
    try:
        hydra = HydraConfig.get()
        settings = _settings(resumed_options(folder, options, hydra.overrides.task, hydra.job.config_name or "train"))
        devices = settings.trainer.devices
        if not find_launch(os.environ):  # launched processes learn a stored run's batch size only once they have met
            settings.check_team(devices)
        run_on_team(
            partial(_train, replace(settings, run_dir=folder)), devices, settings.trainer.device, "trainer.devices"
        )
    except Exception as error:
        launch = find_launch(os.environ)
        if (launch is None or launch.team.is_main) and (in_sweep() or (folder / LOG_NAME).is_file()):
            note_failure(folder, error)
        raise


def _train(settings: TrainSettings, team: Team) -> None:
    from gpa.training.loop import train  # after the options have passed: its imports take seconds

    tune_for(settings)
    train(settings, team)


def _job_folder(words: list[str]) -> Path:
    """The sweep's folder, then the job's overrides. Adjustable ones that are not swept stay out, so it can resume."""
    parser, hydra = OverridesParser.create(), HydraConfig.get()
    typed = parser.parse_overrides([word for word in words if "=" in word and not word.startswith("-")])
    swept = {override.key_or_group for override in typed if override.is_sweep_override()}
    overrides = [
        text
        for text in hydra.overrides.task
        if (key := parser.parse_override(text).key_or_group) in swept or not is_adjustable(key)
    ]
    name = ",".join(sorted(overrides)) or "default"
    safe = re.sub(r"[^\w.,=+\[\]-]", "_", name, flags=re.ASCII)[:200]
    return Path(hydra.sweep.dir) / (name if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:8]}")
