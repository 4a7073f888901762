"""`gpa train` and `python train.py`."""

import hashlib
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from hydra import compose, initialize_config_module
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser

from gpa.cli.hydra_app import CONFIGS, in_sweep, resolved, run_app
from gpa.cpu import tune_process
from gpa.options import validate
from gpa.training.settings import TrainSettings, is_adjustable


def main() -> None:
    run_app("train", _job)


def compose_settings(overrides: Sequence[str]) -> TrainSettings:
    """The settings that these words of a command line stand for."""
    with initialize_config_module(CONFIGS, version_base="1.3"):
        return _settings(resolved(compose("train", list(overrides))))


def tune_for(settings: TrainSettings) -> None:
    options = settings.trainer
    short_of_memory = options.micro_batch is not None or options.checkpoint_activations
    on_cpu = options.device == "cpu" or not torch.cuda.is_available()
    tune_process(keep_freed_memory=on_cpu and not short_of_memory)


def _settings(options: dict[str, Any]) -> TrainSettings:
    # The scale group only supplies values to the other options.
    return validate(TrainSettings, {name: value for name, value in options.items() if name != "scale"})


def _job(options: dict[str, Any]) -> None:
    from gpa.training.loop import train  # after the options have passed: its imports take seconds

    settings = _settings(options)
    tune_for(settings)
    train(replace(settings, run_dir=_job_folder()) if in_sweep() else settings)


def _job_folder() -> Path:
    """The sweep's folder, then the job's overrides. Adjustable ones that are not swept stay out, so it can resume."""
    parser, hydra = OverridesParser.create(), HydraConfig.get()
    typed = parser.parse_overrides([word for word in sys.argv[1:] if "=" in word and not word.startswith("-")])
    swept = {override.key_or_group for override in typed if override.is_sweep_override()}
    overrides = [
        text
        for text in hydra.overrides.task
        if (key := parser.parse_override(text).key_or_group) in swept or not is_adjustable(key)
    ]
    name = ",".join(sorted(overrides)) or "default"
    safe = re.sub(r"[^\w.,=+\[\]-]", "_", name, flags=re.ASCII)[:200]
    return Path(hydra.sweep.dir) / (name if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:8]}")
