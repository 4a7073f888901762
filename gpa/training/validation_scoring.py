"""Scores a model on the validation pairs during training, with the metrics that the `validation` options name."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from gpa.data.photos import Pair
from gpa.data.splits import ListedSplit
from gpa.errors import UserError
from gpa.evaluation.metrics import make_metrics
from gpa.evaluation.outputs import model_outputs
from gpa.evaluation.pair_metrics import make_extra_metrics
from gpa.evaluation.protocols import PROTOCOLS
from gpa.evaluation.real_sets import RealSet, default_cache
from gpa.evaluation.scores import Scores
from gpa.evaluation.scoring import score, try_extra_metrics
from gpa.evaluation.tasks import Task, borrowed_poses
from gpa.losses.perceptual import perceptual_distance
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
        self._metrics = replace(metrics, extra=extra)
        if "test_loss" in names:
            self._metrics.loss = perceptual.kind, perceptual_distance(perceptual.kind, perceptual.weights).to(device)
        if pair and extra:
            try_extra_metrics(pair, _PROTOCOL, self._metrics)

    def score(self, model: PoseGenerator, pairs: Sequence[Pair], task: Task) -> Scores:
        """The model's scores and the baselines'. Sets are compared with the pairs' own photos."""
        split = ListedSplit([Pair(x.source, x.source if task == "affine" else x.target) for x in pairs])
        real = RealSet("validation", split.photos, _PROTOCOL, default_cache(), self._team)
        posed = borrowed_poses(split) if task == "affine" else []
        outputs, real_sets = model_outputs(model, pairs, self._batch_size), dict.fromkeys(self._metrics.on_sets, real)
        scores = score(outputs, _PROTOCOL, self._metrics, real_sets, self._team, posed)
        scores.split, scores.task = "validation", task
        return scores
