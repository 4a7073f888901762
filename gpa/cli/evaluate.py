"""`gpa evaluate` and `python evaluate.py`."""

from dataclasses import replace
from typing import Any

from gpa.cli.hydra_app import run_app
from gpa.data.sources import DataSource
from gpa.evaluation.evaluate import EvaluateSettings, evaluate
from gpa.models.model_file import find_model
from gpa.options import validate
from gpa.training.run_folder import read_config


def main() -> None:
    run_app("evaluate", _job)


def _job(options: dict[str, Any]) -> None:
    settings = validate(EvaluateSettings, options)
    if settings.checkpoint and (run := read_config(find_model(settings.checkpoint).parent)):
        stored = validate(DataSource, run.get("data", {}))
        if settings.data.anchored().root in (None, stored.root):  # the run's own data is read as the run read it
            given = {name: value for name, value in options["data"].items() if value != getattr(DataSource, name)}
            settings = replace(settings, data=replace(stored, **given))
        if settings.task == "auto" and run.get("trainer", {}).get("unpaired"):
            settings = replace(settings, task="affine")
    scores, out = evaluate(settings)
    print(f"{scores.as_table()}\nPictures: {out / 'samples.png'} and {out / 'generated'}")
