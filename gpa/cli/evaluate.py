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
    if settings.checkpoint and not settings.data.root and (run := read_config(find_model(settings.checkpoint).parent)):
        settings = replace(settings, data=validate(DataSource, run.get("data", {})))
    scores, out = evaluate(settings)
    print(f"{scores.as_table()}\nPictures: {out / 'samples.png'} and {out / 'generated'}")
