"""Finds the runs and evaluations below some folders, and reads what each came to."""

import csv
import io
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gpa.data.files import MAX_FOLDER_DEPTH, read_text, read_versioned
from gpa.data.sources import DataSource
from gpa.errors import UserError, first_line
from gpa.evaluation.metrics import METRICS
from gpa.evaluation.scores import METRICS_NAME, METRICS_VERSION, PAIRS_NAME
from gpa.models.model_file import MODEL_NAME, saved_step, weights_checksum
from gpa.options import validate
from gpa.plain_text import from_csv
from gpa.training.logger import read_log
from gpa.training.run_folder import CONFIG_NAME, ERROR_NAME, read_config
from gpa.training.settings import TrainSettings

_TEXT_COLUMNS = ("source", "target", "outfit", "file", "photos")
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evaluation:
    """The parts of metrics.json that a report needs."""

    split: str
    task: str
    pairs: int
    protocol: dict[str, Any]
    pairs_digest: str
    examples: int
    baselines: dict[str, dict[str, float]]
    warnings: list[str]
    missing: list[dict[str, str]]
    values: dict[str, float]
    intervals: dict[str, dict[str, tuple[float, float]]] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)
    extra_metrics: dict[str, dict[str, Any]] = field(default_factory=dict)
    dataset: str | None = None
    data: DataSource | None = None
    generated: Path | None = None
    panels: int | Literal["auto"] = "auto"
    output_bars: bool | Literal["auto"] = "auto"
    model: str | None = None
    canvas: tuple[int, int] | None = None  # the model's height and width
    step: int | None = None
    weights: str | None = None  # their checksum; the first releases recorded none of these three
    overlap: dict[str, Any] = field(default_factory=lambda: {"status": "unchecked"})
    real_sets: dict[str, dict[str, Any]] = field(default_factory=dict)

    def is_of(self, model: Path) -> bool:
        """Whether these are that model's scores: by its weights, or for older scores by its name and step."""
        if self.weights:
            return self.weights == weights_checksum(model)
        return (self.model, self.step) == (model.name, saved_step(model))


@dataclass(frozen=True)
class Result:
    """A run with its scores or, without `settings`, the scores of a model file or of another method's outputs."""

    folder: Path
    evaluation: Evaluation
    settings: TrainSettings | None = None
    steps: int = 0
    seconds: float = 0.0
    name: str = ""  # the user's, for its row


def collect(
    names: Mapping[Path, str], evaluate: Callable[[Path], None], again: bool
) -> tuple[list[Result], dict[Path, str]]:
    """The results below some paths, each with the name that the user gave its path, and why some runs have none.

    `evaluate` is called on each finished run whose model has no test scores yet, or with `again` on all.
    """
    results, failures, folders = [], {}, dict[Path, str]()
    for path, name in names.items():
        if not (found := {folder.resolve(): name for folder in _below(path, MAX_FOLDER_DEPTH // 4)}):
            raise UserError(f"{path}: it holds no run. Give a run's folder, a sweep's, or one that gpa evaluate wrote.")
        folders |= found
    for folder, name in folders.items():
        try:
            results.append(replace(_read(folder, evaluate, again), name=name))
        except UserError as error:
            failures[folder] = str(error)
    return results, failures


def _below(folder: Path, depth: int) -> Iterator[Path]:
    if is_result := any((folder / name).is_file() for name in (CONFIG_NAME, METRICS_NAME, ERROR_NAME)):
        yield folder
    for inner in sorted(folder.glob("[!.]*/")) if depth else ():
        if not is_result or (inner / CONFIG_NAME).is_file():  # a run may share its folder with a sweep
            yield from _below(inner, depth - 1)


def _read(folder: Path, evaluate: Callable[[Path], None], again: bool) -> Result:
    error = read_text(folder / ERROR_NAME).strip() if (folder / ERROR_NAME).is_file() else ""
    if (config := read_config(folder)) is None:
        if error:
            raise UserError(error)
        evaluation = read_evaluation(folder)
        if evaluation.model and (model := folder / evaluation.model).is_file() and not evaluation.is_of(model):
            raise UserError(f"Its scores are of other weights than its {model.name}. Evaluate that again.")
        return Result(folder, evaluation)
    settings, last = validate(TrainSettings, config), ([{"step": 0, "seconds": 0.0}, *read_log(folder)])[-1]
    step = saved_step(folder / MODEL_NAME)
    if step != last["step"] or not settings.trainer.spent_by(step, last["seconds"]):
        raise UserError(error or f"It has not finished: its model is from step {step}. The same command resumes it.")
    if again or not _has_test_scores(folder):
        _log.info("Evaluating %s", folder)
        evaluate(folder)
    return Result(folder, read_evaluation(folder), settings, step, last["seconds"])


def _has_test_scores(run: Path) -> bool:
    """Whether the run's last evaluation is of its present model, on test data."""
    with suppress(UserError):
        evaluation = read_evaluation(run)
        return evaluation.split == "test" and evaluation.is_of(run / MODEL_NAME)
    return False


def read_evaluation(folder: Path) -> Evaluation:
    """The metrics.json that `gpa evaluate` wrote into this folder."""
    stored = read_versioned(folder / METRICS_NAME, METRICS_VERSION, "an evaluation's result")
    fields = {name: stored[name] for name in Evaluation.__annotations__ if name in stored}
    names = *METRICS, *(stored.get("extra_metrics") or ())
    values = {name: stored[name] for name in names if stored.get(name) is not None}
    try:
        return _without_small_sets(validate(Evaluation, fields | {"values": values}))
    except UserError as error:
        raise UserError(
            f"{folder / METRICS_NAME}: it holds no test scores ({error}) Run gpa evaluate again."
        ) from error


def _without_small_sets(evaluation: Evaluation) -> Evaluation:
    """The evaluation without those metrics on sets for which it had too few images to give a figure."""
    for name in list(evaluation.values):
        images = min(evaluation.pairs, evaluation.real_sets.get(name, {}).get("images", evaluation.pairs))
        if name in METRICS and (on_sets := METRICS[name].on_sets) and images < on_sets.fewest:
            evaluation.unavailable[name] = f"It needs at least {on_sets.fewest} images, and had {images}."
            for scores in (evaluation.values, *evaluation.baselines.values()):
                scores.pop(name, None)
    return replace(evaluation, baselines={row: scores for row, scores in evaluation.baselines.items() if scores})


@dataclass(frozen=True)
class PairScores:
    """An entry for each scored pair, in the evaluation's order. The first release wrote no `outfits` and `files`."""

    pairs: list[tuple[str, str]]
    values: dict[str, np.ndarray]  # NaN where a metric does not apply
    outfits: list[str] | None
    files: list[str] | None
    photos: list[str] | None  # digests of the two, unless the dataset is a benchmark

    @property
    def names(self) -> list[str]:
        """Each pair's SOURCE_2_TARGET, the same in every layout of its dataset."""
        return [pair_name(f"{source}_2_{target}") for source, target in self.pairs]

    @property
    def keys(self) -> list[str]:
        """What tells each pair in another result, even if its photos were renamed."""
        return self.photos or self.names


def pair_name(text: str) -> str:
    """SOURCE_2_TARGET, also from the name of an output's file, and without DSC's spelling of "fashion"."""
    return text.removesuffix(".png").removesuffix("_vis").replace("fasion", "fashion")


def read_pair_scores(result: Result) -> PairScores:
    path, again = result.folder / PAIRS_NAME, "Evaluate again to write it afresh."
    if not path.is_file():
        raise UserError(f"{path}: there is no such file. {again}")
    try:
        header, *rows = csv.reader(io.StringIO(read_text(path)))
        columns = dict(zip(header, zip(*rows, strict=True), strict=True))
        texts = {x: list(map(from_csv, columns.pop(x))) for x in _TEXT_COLUMNS if x in columns}
        values = {name: np.array([float(x or "nan") for x in cells]) for name, cells in columns.items()}
        pairs = list(zip(texts["source"], texts["target"], strict=True))
    except (csv.Error, ValueError, KeyError) as error:
        raise UserError(f"{path}: it is not as gpa wrote it ({first_line(error)}). {again}") from error
    if len(pairs) != result.evaluation.pairs:
        raise UserError(f"{path}: it has {len(pairs)} pairs, and metrics.json {result.evaluation.pairs}. {again}")
    return PairScores(pairs, values, texts.get("outfit"), texts.get("file"), texts.get("photos"))
