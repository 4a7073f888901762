"""Looks at the averaged model at intervals: validation scores, attention mass and samples. Keeps the best model."""

import json
import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from PIL import Image
from torch import Tensor

from gpa.attention import GridAttention
from gpa.attention.mass import captured_mass
from gpa.data.canvas import AS_IT_IS
from gpa.data.check import why_unreadable
from gpa.data.dataset_framing import DatasetFraming
from gpa.data.photos import Pair, Reduced
from gpa.evaluation.outputs import generate
from gpa.evaluation.pictures import pair_tiles, sample_grid
from gpa.evaluation.scores import METRICS_NAME, MODEL_ROW, Scores, keep_earlier_scores
from gpa.formats import Damaged
from gpa.models import PoseGenerator
from gpa.models.model_file import BEST_NAME, MODEL_NAME, describe_model, save_model
from gpa.models.provenance import Record
from gpa.storage import save_image, set_aside, write_text
from gpa.training.attention_health import LevelHealth, attention_health, health_figures
from gpa.training.checkpoints import Progress
from gpa.training.step import Trainer
from gpa.training.training_data import TrainingData, digest_of
from gpa.training.validation_scoring import ValidationScorer

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Validation:
    scores: Scores | None = None
    grid: Image.Image | None = None
    mass: dict[int, float] | None = None  # by the level's height
    health: dict[int, LevelHealth] | None = None
    best: str = "l1"  # the metric that chooses best.safetensors
    pairs: str | None = None  # a digest of the scored pairs' names

    def figures(self) -> dict[str, float]:
        """The validation's numbers, under their names in the log."""
        figures = {
            f"validation_{name}{f'_{row}' * (row != MODEL_ROW)}": value
            for row, scores in (self.scores.rows if self.scores else {}).items()
            for name, value in scores.items()
        }
        figures |= health_figures(self.health or {})
        return figures | {f"attention_mass_{height}": value for height, value in (self.mass or {}).items()}

    def summary(self) -> list[str]:
        """Each of the model's scores for the terminal, with the copied source's."""
        rows = self.scores.rows if self.scores else {MODEL_ROW: {}}
        return [
            f"validation {name} {x:.4f} (copy {rows['copy_source'][name]:.4f})" for name, x in rows[MODEL_ROW].items()
        ]


def make_scorer(trainer: Trainer, data: TrainingData) -> ValidationScorer:
    """The run's validation metrics, loaded and tried."""
    pair = next((_reduced(x, trainer.ema) for x in data.validation if _is_readable(x)), None)
    return ValidationScorer(trainer.settings, pair, trainer.device, trainer.team)


def validate_model(trainer: Trainer, data: TrainingData, scorer: ValidationScorer) -> Validation:
    """Score the EMA on the validation pairs, which all processes share. The main one also draws the samples."""
    model, team, best = trainer.ema, trainer.team, trainer.settings.validation.best
    options = trainer.settings.trainer
    at_once = options.micro_batch or len(team.share(options.batch_size))
    places = team.gather([n for n in team.share(len(data.validation)) if _is_readable(data.validation[n])])
    pairs = [_reduced(data.validation[n], model) for part in places for n in part]
    if len(pairs) < len(data.validation):
        _log.warning(
            "warning: %d validation pairs cannot be read, and are left out.", len(data.validation) - len(pairs)
        )

    scores = scorer.score(model, pairs, data.task) if pairs else None
    if scores and (reason := scores.unavailable.get(best)):
        _log.warning("warning: validation.best=%s has no value, so %s is not written. %s", best, BEST_NAME, reason)
    result = Validation(scores, best=best, pairs=digest_of(f"{x.source.stem} {x.target.stem}" for x in pairs))
    if not (team.is_main and (shown := list(filter(_is_readable, data.shown)))):
        return result
    images, mass = _with_attention_mass(model, shown, at_once)
    tiles = pair_tiles(shown, images, model.architecture.height)
    health = attention_health(model, [pair.source for pair in shown])
    return replace(result, grid=sample_grid(tiles, ("source", "pose", "output", "truth")), mass=mass, health=health)


def publish(
    folder: Path, model: PoseGenerator, progress: Progress, result: Validation, framing: DatasetFraming | None
) -> None:
    """The model file comes last: if it is behind the checkpoint, a restart knows to do this again."""
    step, scores = progress.step, result.scores.rows[MODEL_ROW] if result.scores else {}
    save = partial(save_model, generator=model, step=step, framing=framing, validation=scores, record=progress.record)
    if result.grid:
        save_image(folder / "samples" / f"{step:09}.png", result.grid)
    if not _holds_validation(folder / METRICS_NAME):
        keep_earlier_scores(folder)
    if result.scores:
        write_text(folder / METRICS_NAME, json.dumps(result.scores.as_json(model=MODEL_NAME, step=step), indent=2))
    if result.scores and result.best in scores:
        value, before = scores[result.best], _score_to_beat(folder / BEST_NAME, result, progress.record)
        if before is None or (value > before if result.scores.higher_is_better(result.best) else value < before):
            save(folder / BEST_NAME, validation_pairs=result.pairs)
    save(folder / MODEL_NAME, validation_pairs=result.pairs)


def _holds_validation(path: Path) -> bool:
    """Whether a metrics.json is one that training wrote, whose scores the log has too."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        scores = json.loads(path.read_bytes())
        return scores["split"] == "validation" and "pairs_digest" not in scores
    return False


def _score_to_beat(path: Path, result: Validation, record: Record | None) -> float | None:
    """The best model's score, if there is one to compare with. A model that was scored on other pairs is set aside."""
    try:
        best = describe_model(path)
    except Damaged:
        return None
    # A model that does not name its pairs was scored on these if the run's data has not changed since.
    if best.validation_pairs == result.pairs or (not best.validation_pairs and record and record.all_photos_known):
        return best.validation.get(result.best)
    _log.info("The validation pairs have changed. The best model on the earlier ones is now %s", set_aside(path))
    return None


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

    def measure(layer: GridAttention, inputs: tuple[Tensor, ...], named: dict[str, Tensor]) -> None:
        q, k = (dict(zip("qkv", inputs, strict=False), **named)[name] for name in "qk")
        mass[q.shape[2]] += float(captured_mass(layer, q, k)[: layer.kappa][-1]) * len(q) / len(pairs)

    with ExitStack() as hooks:
        for layer in model.modules():
            if isinstance(layer, GridAttention):
                hooks.enter_context(layer.register_forward_pre_hook(measure, with_kwargs=True))
        return list(generate(model, pairs, batch_size)), dict(mass)
