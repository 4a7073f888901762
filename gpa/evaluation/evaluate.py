"""Evaluates a trained model on a dataset's test split."""

import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

from PIL import Image
from pydantic import Field, PositiveInt
from tqdm import tqdm

from gpa.data.photos import Pair
from gpa.data.sources import DataSource
from gpa.data.splits import spread
from gpa.devices import choose_device
from gpa.errors import UserError
from gpa.evaluation.metrics import Frechet, MetricName, Weights, make_metrics
from gpa.evaluation.outputs import generate, output_name
from gpa.evaluation.pictures import sample_grid
from gpa.evaluation.protocols import PROTOCOLS
from gpa.evaluation.scoring import METRICS_NAME, Scores, score
from gpa.evaluation.tasks import Task, borrowed_poses, task_pairs
from gpa.models.model_file import find_model, load_model
from gpa.storage import save_image, write_text

_ENOUGH_FOR_FRECHET = 2048  # the number of features
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class EvaluateSettings:
    """configs/evaluate.yaml describes each."""

    checkpoint: Path | None
    data: DataSource
    out: Path | None
    task: Task | Literal["auto"]
    protocol: Literal["patn"]
    metrics: Annotated[tuple[MetricName, ...], Field(min_length=1)] | None
    weights: Weights
    batch_size: PositiveInt
    device: str


def evaluate(settings: EvaluateSettings) -> tuple[Scores, Path]:
    """Returns the scores, and the folder with metrics.json, samples.png and generated/."""
    if settings.checkpoint is None:
        raise UserError("checkpoint is not set. Pass checkpoint=RUN, a run's folder or a .safetensors file.")
    device, protocol = choose_device(settings.device), PROTOCOLS[settings.protocol]
    model = find_model(settings.checkpoint)
    generator, step = load_model(model)
    generator.to(device)
    split = settings.data.open("test", generator.architecture.size, needs_pairs=settings.task == "pairs")
    task: Task = settings.task if settings.task != "auto" else "pairs" if split.pairs else "affine"
    pairs = task_pairs(split, task)
    metrics, unavailable = make_metrics(settings.metrics, protocol, settings.weights, device)
    of_sets = {name: metric for name, metric in metrics.items() if isinstance(metric, Frechet)}
    if of_sets and len(pairs) < 2:
        if settings.metrics:
            raise UserError(
                f"{next(iter(of_sets))} needs at least two test pairs. Add some, or leave it out of metrics."
            )
        unavailable |= dict.fromkeys(of_sets, "It needs at least two test pairs.")
        metrics, of_sets = {name: x for name, x in metrics.items() if name not in of_sets}, {}
    if of_sets and len(pairs) < _ENOUGH_FOR_FRECHET:
        _log.warning("warning: on only %d pairs, a Fréchet distance is biased upwards and noisy.", len(pairs))

    out = settings.out or model.parent
    shown = spread(pairs, 8)
    grid = sample_grid(shown, generate(generator, shown, settings.batch_size), generator.architecture.height)
    save_image(out / "samples.png", grid)
    outputs = _saving(pairs, generate(generator, pairs, settings.batch_size), out / "generated")
    on_pairs = {name: x for name, x in metrics.items() if task == "pairs" or name not in of_sets}
    scores = score(pairs, tqdm(outputs, "Scoring", len(pairs), leave=False, disable=None), protocol, on_pairs)
    if task == "affine" and of_sets:
        posed = borrowed_poses(split)
        more = score(posed, generate(generator, posed, settings.batch_size), protocol, of_sets)
        scores = replace(scores, rows={row: {**values, **more.rows[row]} for row, values in scores.rows.items()})
    scores = replace(scores, task=task, unavailable=unavailable)
    write_text(out / METRICS_NAME, json.dumps(scores.as_json(model=model.name, step=step, split="test"), indent=2))
    return scores, out


def _saving(pairs: Sequence[Pair], outputs: Iterator[Image.Image], folder: Path) -> Iterator[Image.Image]:
    for pair, output in zip(pairs, outputs, strict=True):
        save_image(folder / output_name(pair), output)
        yield output
