"""Evaluates a trained model on a dataset's test split."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

from PIL import Image
from pydantic import Field, PositiveInt
from tqdm import tqdm

from gpa.data.photos import Pair
from gpa.data.sources import DataSource
from gpa.devices import choose_device
from gpa.errors import UserError
from gpa.evaluation.metrics import MetricName, Weights, make_metrics
from gpa.evaluation.outputs import generate, output_name
from gpa.evaluation.pictures import sample_grid, spread
from gpa.evaluation.protocols import PROTOCOLS
from gpa.evaluation.scoring import METRICS_NAME, Scores, score
from gpa.models.model_file import find_model, load_model
from gpa.storage import save_image, write_text


@dataclass(frozen=True)
class EvaluateSettings:
    """configs/evaluate.yaml describes each."""

    checkpoint: Path | None
    data: DataSource
    out: Path | None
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
    pairs = settings.data.pairs("test", generator.architecture.size)
    metrics, unavailable = make_metrics(settings.metrics, protocol, settings.weights, device)

    out = settings.out or model.parent
    shown = spread(pairs, 8)
    grid = sample_grid(shown, generate(generator, shown, settings.batch_size), generator.architecture.height)
    save_image(out / "samples.png", grid)
    outputs = _saving(pairs, generate(generator, pairs, settings.batch_size), out / "generated")
    scores = score(pairs, tqdm(outputs, "Scoring", len(pairs), leave=False, disable=None), protocol, metrics)
    scores = replace(scores, unavailable=unavailable)
    write_text(out / METRICS_NAME, json.dumps(scores.as_json(model=model.name, step=step, split="test"), indent=2))
    return scores, out


def _saving(pairs: Sequence[Pair], outputs: Iterator[Image.Image], folder: Path) -> Iterator[Image.Image]:
    for pair, output in zip(pairs, outputs, strict=True):
        save_image(folder / output_name(pair), output)
        yield output
