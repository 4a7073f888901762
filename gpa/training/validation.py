"""Looks at the averaged model at intervals: validation scores, attention mass and samples. Keeps the best model."""

import json
import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from PIL import Image
from torch import Tensor

from gpa.attention import GridAttention
from gpa.attention.mass import captured_mass
from gpa.data.canvas import AS_IT_IS
from gpa.data.check import why_unreadable
from gpa.data.dataset_framing import DatasetFraming
from gpa.data.photos import Pair, Reduced
from gpa.evaluation.metrics import Weights, make_metrics
from gpa.evaluation.outputs import generate
from gpa.evaluation.pictures import pair_tiles, sample_grid
from gpa.evaluation.protocols import PROTOCOLS
from gpa.evaluation.scores import METRICS_NAME, MODEL_ROW, Scores
from gpa.evaluation.scoring import score
from gpa.models import PoseGenerator
from gpa.models.model_file import BEST_NAME, MODEL_NAME, best_score, save_model
from gpa.storage import save_image, write_text
from gpa.training.attention_health import LevelHealth, attention_health, health_figures
from gpa.training.step import Trainer
from gpa.training.training_data import TrainingData

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Validation:
    scores: Scores | None = None
    grid: Image.Image | None = None
    mass: dict[int, float] | None = None  # by the level's height
    health: dict[int, LevelHealth] | None = None

    def figures(self) -> dict[str, float]:
        """The validation's numbers, under their names in the log."""
        scores = self.scores.rows[MODEL_ROW] if self.scores else {}
        figures = {f"validation_{name}": value for name, value in scores.items()}
        figures |= health_figures(self.health or {})
        return figures | {f"attention_mass_{height}": value for height, value in (self.mass or {}).items()}


def validate_model(trainer: Trainer, data: TrainingData) -> Validation:
    """Score the EMA on the validation pairs, which all processes share. The main one also draws the samples."""
    model, team, protocol = trainer.ema, trainer.team, PROTOCOLS["patn"]
    options = trainer.settings.trainer
    at_once = options.micro_batch or len(team.share(options.batch_size))
    places = team.gather([n for n in team.share(len(data.validation)) if _is_readable(data.validation[n])])
    pairs = [_reduced(data.validation[n], model) for part in places for n in part]
    if len(pairs) < len(data.validation):
        _log.warning(
            "warning: %d validation pairs cannot be read, and are left out.", len(data.validation) - len(pairs)
        )

    def outputs(part: range) -> Any:
        return ({MODEL_ROW: image} for image in generate(model, [pairs[n] for n in part], at_once))

    scores = None
    if pairs:
        metrics = make_metrics(["ssim", "l1", "garment_delta_e"], protocol, Weights(), trainer.device)
        scores = score(pairs, outputs, protocol, metrics, team)[0]
        scores.split, scores.task = "validation", data.task
    if not (team.is_main and (shown := list(filter(_is_readable, data.shown)))):
        return Validation(scores)
    images, mass = _with_attention_mass(model, shown, at_once)
    tiles = pair_tiles(shown, images, model.architecture.height)
    health = attention_health(model, [pair.source for pair in shown])
    return Validation(scores, sample_grid(tiles, ("source", "pose", "output", "truth")), mass, health)


def publish(folder: Path, model: PoseGenerator, step: int, result: Validation, habits: DatasetFraming | None) -> None:
    """The model file comes last: if it is behind the checkpoint, a restart knows to do this again."""
    if result.grid:
        save_image(folder / "samples" / f"{step:09}.png", result.grid)
    if result.scores:
        report = result.scores.as_json(model=MODEL_NAME, step=step)
        write_text(folder / METRICS_NAME, json.dumps(report, indent=2))
        if report["l1"] < best_score(folder / BEST_NAME):
            save_model(folder / BEST_NAME, model, step, report["l1"], habits)
    save_model(folder / MODEL_NAME, model, step, habits=habits)


def _reduced(pair: Pair, model: PoseGenerator) -> Pair:
    """Scoring a phone's photos at their own size would take longer than the training between two validations."""
    height = max(256, model.architecture.height)
    if pair.target.framing != AS_IT_IS or pair.target.size[1] <= 2 * height:
        return pair
    return replace(pair, target=Reduced(pair.target, height))


def _is_readable(pair: Pair) -> bool:
    return not why_unreadable(*pair.sources, pair.target)


def _with_attention_mass(
    model: PoseGenerator, pairs: Sequence[Pair], batch_size: int
) -> tuple[list[Image.Image], dict[int, float]]:
    mass: dict[int, float] = defaultdict(float)

    def measure(layer: GridAttention, inputs: tuple[Tensor, ...]) -> None:
        q, k, _ = inputs
        mass[q.shape[2]] += float(captured_mass(layer, q, k)[: layer.kappa][-1]) * len(q) / len(pairs)

    with ExitStack() as hooks:
        for layer in model.modules():
            if isinstance(layer, GridAttention):
                hooks.enter_context(layer.register_forward_pre_hook(measure))
        return list(generate(model, pairs, batch_size)), dict(mass)
