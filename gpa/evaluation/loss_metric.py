"""`test_loss`: a run's perceptual distance as a metric. It is taken on the model's canvas, so it needs the model."""

from collections.abc import Sequence
from pathlib import Path

import torch

from gpa.data.photos import Pair
from gpa.evaluation.outputs import training_losses
from gpa.evaluation.scores import Scores
from gpa.losses.perceptual import PerceptualKind, perceptual_distance
from gpa.models import PoseGenerator
from gpa.processes.team import Team


class LossMetric:
    """Raises MissingWeights if the distance's network cannot be had. `option` names its `weights` in messages."""

    def __init__(self, kind: PerceptualKind, weights: Path | None, option: str, device: torch.device) -> None:
        self._kind, self._distance = kind, perceptual_distance(kind, weights, option).to(device)

    def add_to(
        self, generator: PoseGenerator, batch_size: int, scores: Scores, pairs: Sequence[Pair], team: Team
    ) -> None:
        """Score the generator and the two plain baselines on the pairs, which all processes share."""
        mine = [pairs[n] for n in team.share(len(pairs))]
        for part in team.gather(training_losses(generator, mine, self._distance, batch_size)):
            scores.extend(Scores({}, on_pairs={row: {"test_loss": values} for row, values in part.items()}))
        width, height = generator.architecture.size
        scores.protocol["test_loss"] = f"{self._kind} on the model's canvas of {height} x {width}"
