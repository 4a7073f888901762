"""`gpa evaluate` and `python evaluate.py`."""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gpa.cli.console import console
from gpa.cli.hydra_app import compose_options, run_app
from gpa.data.layouts import read_split
from gpa.data.sampling import spread
from gpa.data.sources import DataSource
from gpa.errors import UserError
from gpa.evaluation.evaluate import evaluate
from gpa.evaluation.methods import run_of
from gpa.evaluation.results import stored_scores
from gpa.evaluation.scores import MODEL_ROW
from gpa.evaluation.settings import EvaluateSettings
from gpa.evaluation.tasks import ValidationSettings
from gpa.loggers.tensorboard import TensorBoard
from gpa.models.model_file import MODEL_NAME, find_model, trained_on
from gpa.options import validate
from gpa.plugins import named_classes, refuse_unallowed
from gpa.processes.launching import run_on_team
from gpa.processes.team import Team
from gpa.training.run_folder import read_config

_SOUGHT = 100  # photos


def main() -> None:
    with console():
        run_app("evaluate", partial(_job, printing=True), sys.argv[1:])


def call(words: Sequence[str]) -> Any:
    """Evaluate as these words of a command line say. Returns the content of metrics.json, or a list for a sweep."""
    scores, sweep = run_app("evaluate", _job, words)
    return scores if sweep else scores[0]


def run_evaluator(overrides: Sequence[str], allow: Sequence[str]) -> Callable[[Path], Any]:
    """A function that scores a run as the command would with these words. Words that suit no run are refused now."""
    options = compose_options("evaluate", overrides)
    if validate(EvaluateSettings, options | {"checkpoint": "any"}).out:
        raise UserError("out= would put every run's scores into one folder. Leave it out.")
    return lambda run: _job(options | {"checkpoint": run, "allow": [*options["allow"], *allow]})


def _job(options: dict[str, Any], printing: bool = False) -> dict[str, Any]:
    settings = _settings(options)
    return run_on_team(partial(_evaluate, settings, printing), settings.devices, settings.device, "devices")


def _settings(options: dict[str, Any]) -> EvaluateSettings:
    """The checked options. What is left to `auto` follows the run that the model came from."""
    settings = validate(EvaluateSettings, options)
    if settings.checkpoint and (run := read_config(run_of(model := find_model(settings.checkpoint)))):
        stored = validate(DataSource, run.get("data", {}))
        if settings.data.anchored().root in (None, stored.root):  # the run's own data is read as the run read it
            given = [name for name, value in options["data"].items() if value != getattr(DataSource(), name)]
            settings = replace(settings, data=replace(stored, **{name: getattr(settings.data, name) for name in given}))
            refuse_unallowed(settings.data.dataset, [*settings.allow, *named_classes(options)], run_of(model))
        elif stored.test_outfits and not settings.data.test_outfits:
            moved = replace(settings.data, test_outfits=stored.test_outfits)
            settings = replace(settings, data=moved) if _is_own_data(model, moved) else settings
        if settings.split == "validation":
            settings = replace(settings, validation=validate(ValidationSettings, run.get("validation", {})))
        if settings.task == "auto" and run.get("trainer", {}).get("unpaired"):
            settings = replace(settings, task="affine")
        if settings.loss == "auto" and (distance := run.get("perceptual")):
            file = settings.weights.loss or (distance["weights"] and Path(distance["weights"]))
            settings = replace(settings, loss=distance["kind"], weights=replace(settings.weights, loss=file))
    return settings


def _is_own_data(model: Path, data: DataSource) -> bool:
    """Whether this is the model's dataset in another place: it has the run's test outfits, and training photos."""
    with suppress(UserError):
        photos = read_split(Path(data.root or "").expanduser(), "train", data).split.photos
        return any(trained_on(model, spread(photos, _SOUGHT)))
    return False


def _evaluate(settings: EvaluateSettings, printing: bool, team: Team) -> dict[str, Any]:
    """Returns what metrics.json holds. A run's own test scores also join its options in TensorBoard."""
    scores, out = evaluate(settings, team)
    stored = team.gather(stored_scores(out) if team.is_main else {})[0]
    if team.is_main and (stored.get("model"), scores.split) == (MODEL_NAME, "test") and (out / "tensorboard").is_dir():
        board = TensorBoard(out, stored["step"], {}, f"test-{settings.protocol}-{stored['pairs_digest'][:6]}")
        board.add_numbers(stored["step"], scores.rows[MODEL_ROW])
    if team.is_main and printing:
        print(f"{scores.as_table()}\nScores: {out / 'metrics.json'}\nPictures: {out / 'samples.png'}", flush=True)
    return stored
