"""Looks at the averaged model at intervals: validation scores, attention mass and samples. Keeps the best model."""

import json
import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from PIL import Image

from gpa.attention import GridAttention
from gpa.attention.probing import captured_mass, recording
from gpa.data.canvas import AS_IT_IS
from gpa.data.check import why_unreadable
from gpa.data.photos import Pair, Reduced
from gpa.data.splits import ListedSplit
from gpa.errors import UserError
from gpa.evaluation.metrics import make_metrics
from gpa.evaluation.outputs import Given, generate, model_outputs
from gpa.evaluation.pair_metrics import make_extra_metrics
from gpa.evaluation.pictures import pair_tiles, sample_grid
from gpa.evaluation.protocols import PROTOCOLS
from gpa.evaluation.real_sets import RealSet, default_cache
from gpa.evaluation.results import stored_scores
from gpa.evaluation.scores import METRICS_NAME, MODEL_ROW, Scores, keep_earlier_scores
from gpa.evaluation.scoring import score, try_extra_metrics
from gpa.evaluation.tasks import borrowed_poses
from gpa.formats import Damaged
from gpa.losses.perceptual import perceptual_distance
from gpa.models.model_file import BEST_NAME, MODEL_NAME, describe_model, save_model
from gpa.models.provenance import Record
from gpa.storage import save_image, set_aside, write_text
from gpa.training.attention_health import LevelHealth, attention_health, health_figures
from gpa.training.checkpoints import Progress
from gpa.training.step import Trainer
from gpa.training.training_data import TrainingData, digest_of

_PROTOCOL = PROTOCOLS["patn"]
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Validation:
    scores: Scores | None = None
    grid: Image.Image | None = None
    mass: dict[int, float] | None = None  # by the level's height
    health: dict[int, LevelHealth] | None = None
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


class Validator:
    """Validates a run's EMA. It is made before the first step, so that absent weights or a faulty class show then."""

    def __init__(self, trainer: Trainer, data: TrainingData) -> None:
        self._model, self._team, self._data, self._settings = trainer.ema, trainer.team, data, trainer.settings
        options, perceptual, run = trainer.settings.validation, trainer.settings.perceptual, trainer.settings.trainer
        self._at_once = run.micro_batch or len(trainer.team.share(run.batch_size))
        self._given = Given(trainer.settings.seed, {name: data.maps[name] for name in trainer.settings.model.maps})
        names = *options.metrics, options.best
        metrics = make_metrics(names, _PROTOCOL, options.weights, trainer.device, "validation.weights")
        for name, reason in metrics.unavailable.items():
            option = "validation.best" if name == options.best else "validation.metrics"
            raise UserError(f"{option} asks for {name}, which cannot be computed. {reason}")
        extra = make_extra_metrics(options.extra_metrics, "validation.extra_metrics", trainer.device)
        self._metrics = replace(metrics, extra=extra)
        if "test_loss" in names:
            distance = perceptual_distance(perceptual.kind, perceptual.weights)
            self._metrics.loss = perceptual.kind, distance.to(trainer.device)
        if extra and (pair := next(filter(self._is_readable, data.validation), None)):
            try_extra_metrics(self._reduced(pair), _PROTOCOL, self._metrics)

    def validate(self) -> Validation:
        """Score the validation pairs, which all processes share. The main one also draws the samples."""
        team, wanted, best = self._team, self._data.validation, self._settings.validation.best
        places = team.gather([n for n in team.share(len(wanted)) if self._is_readable(wanted[n])])
        pairs = [self._reduced(wanted[n]) for part in places for n in part]
        if len(pairs) < len(wanted):
            _log.warning("warning: %d validation pairs cannot be read, and are left out.", len(wanted) - len(pairs))

        scores = self._score(pairs) if pairs else None
        if scores and (reason := scores.unavailable.get(best)):
            _log.warning("warning: validation.best=%s has no value, so %s is not written. %s", best, BEST_NAME, reason)
        result = Validation(scores, pairs=digest_of(f"{x.source.stem} {x.target.stem}" for x in pairs))
        if not (team.is_main and (shown := list(filter(self._is_readable, self._data.shown)))):
            return result
        images, mass = self._draw_with_attention_mass(shown)
        health = attention_health(self._model, [x.source for x in shown], maps=self._given.maps)
        return replace(result, grid=self._grid(shown, images), mass=mass, health=health)

    def publish(self, result: Validation, progress: Progress) -> None:
        """Write the samples, scores and models. The model file comes last, so a restart can tell what is undone."""
        folder, step, best = self._settings.run_dir, progress.step, self._settings.validation.best
        scores = result.scores.rows[MODEL_ROW] if result.scores else {}
        described: dict[str, Any] = {"framing": self._data.framing, "record": progress.record}
        described |= {"validation": scores, "validation_pairs": result.pairs}
        if result.grid:
            save_image(folder / "samples" / f"{step:09}.png", result.grid)
        earlier = stored_scores(folder)
        if earlier.get("split") != "validation" or "pairs_digest" in earlier:  # not training's, which the log has too
            keep_earlier_scores(folder)
        if result.scores:
            write_text(folder / METRICS_NAME, json.dumps(result.scores.as_json(model=MODEL_NAME, step=step), indent=2))
        if result.scores and best in scores:
            value, before = scores[best], _score_to_beat(folder / BEST_NAME, best, result.pairs, progress.record)
            if before is None or (value > before if result.scores.higher_is_better(best) else value < before):
                save_model(folder / BEST_NAME, self._model, step, **described)
        save_model(folder / MODEL_NAME, self._model, step, **described)

    def _score(self, pairs: Sequence[Pair]) -> Scores:
        """The model's scores and the baselines'. Sets are compared with the pairs' own photos."""
        model, team, task = self._model, self._team, self._data.task
        split = ListedSplit([Pair(x.source, x.source if task == "affine" else x.target) for x in pairs])
        real = RealSet("validation", split.photos, _PROTOCOL, default_cache(), team)
        posed = borrowed_poses(split) if task == "affine" else []
        outputs = model_outputs(model, pairs, self._at_once, self._given)
        scores = score(outputs, _PROTOCOL, self._metrics, dict.fromkeys(self._metrics.on_sets, real), team, posed)
        scores.split, scores.task = "validation", task
        return scores

    def _grid(self, pairs: list[Pair], images: list[Image.Image]) -> Image.Image:
        """The samples. A run without pairs also shows each source in another photo's pose, for which it trains."""
        others = pairs[1:] + pairs[:1] if self._data.task == "affine" else []
        posed = [replace(pair, target=other.source) for pair, other in zip(pairs, others, strict=False)]
        drawn = [*images, *generate(self._model, posed, self._at_once, given=self._given)]
        tiles = pair_tiles(pairs + posed, drawn, self._settings.model.height)
        for column, more in zip(tiles, tiles[len(pairs) :], strict=False):
            column |= {"other pose": more["pose"], "re-posed": more["output"]}
        return sample_grid(tiles[: len(pairs)], [name for name in tiles[0] if name != "error"])

    def _draw_with_attention_mass(self, pairs: Sequence[Pair]) -> tuple[list[Image.Image], dict[int, float]]:
        images, mass = list[Image.Image](), defaultdict[int, float](float)
        layers = [x for x in self._model.modules() if isinstance(x, GridAttention)]
        for start in range(0, len(pairs), self._at_once):
            with recording(layers) as calls:
                images += generate(self._model, pairs[start : start + self._at_once], self._at_once, given=self._given)
            for layer, q, k, _ in calls:
                assert isinstance(layer, GridAttention)
                mass[q.shape[2]] += float(captured_mass(layer, q, k)[: layer.kappa][-1]) * len(q) / len(pairs)
        return images, dict(mass)

    def _is_readable(self, pair: Pair) -> bool:
        return not why_unreadable(*pair.sources, pair.target, maps=self._given.maps)

    def _reduced(self, pair: Pair) -> Pair:
        """Scoring a phone's photos at their own size would take longer than the training between two validations."""
        height = max(256, self._settings.model.height)
        if pair.target.framing != AS_IT_IS or pair.target.size[1] <= 2 * height:
            return pair
        return replace(pair, target=Reduced(pair.target, height))


def _score_to_beat(path: Path, metric: str, pairs: str | None, record: Record | None) -> float | None:
    """The best model's score, if there is one to compare with. A model that was scored on other pairs is set aside."""
    try:
        best = describe_model(path)
    except Damaged:
        return None
    # A model that does not name its pairs was scored on these if the run's data has not changed since.
    if best.validation_pairs == pairs or (not best.validation_pairs and record and record.all_photos_known):
        return best.validation.get(metric)
    _log.info("The validation pairs have changed. The best model on the earlier ones is now %s", set_aside(path))
    return None
