"""Scores a model on the validation pairs during training, with the metrics that the `validation` options name."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch

from gpa.data.photos import Pair
from gpa.data.splits import ListedSplit
from gpa.errors import UserError
from gpa.evaluation.comparing import compare_sets
from gpa.evaluation.extra_metrics import make_extra_metrics
from gpa.evaluation.loss_metric import LossMetric
from gpa.evaluation.metrics import Metrics, make_metrics, on_sets
from gpa.evaluation.outputs import draw
from gpa.evaluation.protocols import PROTOCOLS, Framed
from gpa.evaluation.reference import default_cache
from gpa.evaluation.scores import MODEL_ROW, Scores
from gpa.evaluation.scoring import Sets, score, try_extra_metrics
from gpa.evaluation.tasks import Task, borrowed_poses
from gpa.models import PoseGenerator
from gpa.processes.team import Team
from gpa.training.settings import TrainSettings

_PROTOCOL = PROTOCOLS["patn"]


class ValidationScorer:
    """Made before the first step, so that absent weights or a faulty class stop a run at once and not hours later.

    `pair` is any readable pair, on which the user's own metrics are tried.
    """

    def __init__(self, settings: TrainSettings, pair: Pair | None, device: torch.device, team: Team) -> None:
        options, perceptual = settings.validation, settings.perceptual
        names, self._team = (*options.metrics, options.best), team
        self._batch_size = settings.trainer.micro_batch or len(team.share(settings.trainer.batch_size))
        metrics = make_metrics(names, _PROTOCOL, options.weights, device, "validation.weights")
        for name, reason in metrics.unavailable.items():
            option = "validation.best" if name == options.best else "validation.metrics"
            raise UserError(f"{option} asks for {name}, which cannot be computed. {reason}")
        extra = make_extra_metrics(options.extra_metrics, "validation.extra_metrics", device)
        self._metrics, self._loss = replace(metrics, extra=extra), None
        if "test_loss" in names:
            self._loss = LossMetric(perceptual.kind, perceptual.weights, "perceptual.weights", device)
        if pair and extra:
            try_extra_metrics(pair, _PROTOCOL, self._metrics)

    def score(self, model: PoseGenerator, pairs: Sequence[Pair], task: Task) -> Scores:
        """The model's scores and the baselines'. Sets are compared with the pairs' own photos."""
        metrics = self._metrics
        if task == "affine":  # its outputs are distorted on purpose, so sets are drawn in other photos' poses
            split = ListedSplit([Pair(pair.source, pair.source) for pair in pairs])
            scores = self._score(model, pairs, replace(metrics, on_sets={}))[0]
            posed = borrowed_poses(split) if metrics.on_sets else []
            sets = self._score(model, posed, Metrics(on_sets=metrics.on_sets))[1]
        else:
            split, (scores, sets) = ListedSplit(list(pairs)), self._score(model, pairs, metrics)
        real = {name: [split.photos] for name in metrics.on_sets if on_sets(name).against_real}
        compare_sets(scores, metrics, sets, real, _PROTOCOL, default_cache(), self._team)
        if self._loss:
            self._loss.add_to(model, self._batch_size, scores, pairs, self._team)
        scores.split, scores.task = "validation", task
        return scores

    def _score(self, model: PoseGenerator, pairs: Sequence[Pair], metrics: Metrics) -> tuple[Scores, Sets]:
        def outputs(places: range) -> Iterator[dict[str, Framed]]:
            return ({MODEL_ROW: output} for output in draw(model, [pairs[n] for n in places], self._batch_size))

        return score(pairs, outputs, _PROTOCOL, metrics, self._team)
