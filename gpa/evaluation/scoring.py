"""Streams outputs past the metrics, beside two baselines that need no model."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from PIL import Image
from tqdm import tqdm

from gpa.attention.tensors import without_tf32
from gpa.data.canvas import AS_IT_IS, WHITE, Framing, Placement, Size, to_signed
from gpa.data.photos import Pair, Photo
from gpa.data.poses.pose import Pose
from gpa.errors import UserError
from gpa.evaluation.features import FeatureFile, Features
from gpa.evaluation.metrics import METRICS, Metrics, on_sets
from gpa.evaluation.outputs import Outputs, model_outputs, training_losses
from gpa.evaluation.protocols import Framed, Protocol, View
from gpa.evaluation.real_sets import RealSet, compare_sets
from gpa.evaluation.scores import MODEL_ROW, REAL_ROW, Scores
from gpa.losses.sample import Sample
from gpa.marking import save_generated
from gpa.processes.team import Team


@torch.no_grad()
@without_tf32()
def score(
    outputs: Outputs,
    protocol: Protocol,
    metrics: Metrics,
    real: Mapping[str, RealSet],
    team: Team,
    posed: Sequence[Pair] = (),
) -> Scores:
    """All the scores, in every process. `real` has the photos that each metric on sets compares with.

    With `posed` pairs, the metrics on sets see a model's outputs for those: the affine task's are distorted on purpose.
    """
    scorer = _Scorer(protocol, replace(metrics, on_sets={}) if posed else metrics)
    scores = scorer.run(outputs, team)
    if not scores.pairs:
        raise UserError(f"None of the {len(outputs.pairs)} outputs can be scored. {scores.missing[0]['reason']}")
    scores.unavailable |= metrics.unavailable
    scores.extra_metrics = {name: metric.about for name, metric in metrics.extra.items()}
    scores.note_empty_metrics()
    if (generator := outputs.generator) and metrics.loss:
        (kind, distance), (width, height) = metrics.loss, generator.architecture.size
        mine = [outputs.pairs[n] for n in team.share(len(outputs.pairs))]
        for part in team.gather(training_losses(generator, mine, distance, outputs.batch_size, outputs.given)):
            scores.extend(Scores({}, on_pairs={row: {"test_loss": values} for row, values in part.items()}))
        scores.protocol["test_loss"] = f"{kind} on the model's canvas of {height} x {width}"
    if generator and posed and metrics.on_sets:
        scorer = _Scorer(protocol, Metrics(on_sets=metrics.on_sets))
        scorer.run(model_outputs(generator, posed, outputs.batch_size, outputs.given), team)
    for name, network in metrics.on_sets.items():
        how = on_sets(name)
        rows = scorer.sets[network, how.masked]
        compare_sets(scores, name, network, rows, real[name] if how.against_real else None, metrics.named)
    return scores


def try_extra_metrics(pair: Pair, protocol: Protocol, metrics: Metrics) -> None:
    """Score one pair's two baselines with the users' metrics, so that a faulty class stops the job before its work."""
    with torch.no_grad():
        _Scorer(protocol, Metrics(extra=metrics.extra)).add(0, pair, {})


class _Scorer:
    """One process's share of the scoring."""

    def __init__(self, protocol: Protocol, metrics: Metrics) -> None:
        self._scores, self._protocol, self._metrics = Scores({}), protocol, metrics
        # Metrics that take the same features share them: by network and masking, then by row.
        passes = [(network, on_sets(name).masked) for name, network in metrics.on_sets.items()]
        self._files = {key: defaultdict[str, FeatureFile](FeatureFile) for key in passes}
        self.sets: dict[tuple[Features, float | None], dict[str, np.ndarray]] = {}

        @lru_cache(maxsize=8)  # neighbouring pairs share photos, and a view keeps its features
        def view_of(photo: Photo | None, size: Size, framing: Framing) -> View:
            image = photo.image() if photo else Image.new("RGB", size, WHITE)
            if framing == AS_IT_IS and image.size != size:
                image = Placement.fit(image.size, size).image(image)
            return protocol.view(image, photo.framing if photo and framing != AS_IT_IS else framing)

        self._view_of = view_of

    def run(self, outputs: Outputs, team: Team) -> Scores:
        """The scores on pairs of all processes. Their features are in `sets` afterwards."""
        mine, silent = team.share(len(outputs.pairs)), None if team.is_main else True
        progress = tqdm(outputs.stream(mine), "Scoring", len(mine), leave=False, disable=silent)
        for place, images in zip(mine, progress, strict=True):
            pair = outputs.pairs[place]
            self.add(place, pair, images)
            if outputs.save_to and not isinstance(images, UserError):
                image = images[MODEL_ROW].as_file(pair.target.size, pair.target.framing)
                save_generated(outputs.save_to / outputs.file(place), image)
        scores = Scores(self._protocol.describe())
        for part in team.gather(self._scores):
            scores.extend(part)
        # KID's subsets and IS's splits depend on the order. This is the one in which torch-fidelity reads saved files.
        order = sorted(range(len(scores.places)), key=lambda n: outputs.file(scores.places[n]))
        for key, files in self._files.items():
            rows = dict.fromkeys(row for theirs in team.gather(list(files)) for row in theirs)
            self.sets[key] = {row: files[row].gathered(team, order) for row in rows}
        return scores

    def add(self, place: int, pair: Pair, images: Mapping[str, Framed] | UserError) -> None:
        """Score each row's output for this pair, and the baselines."""
        source, target, scores = pair.source, pair.target, self._scores
        if isinstance(images, UserError):
            scores.missing.append({"source": source.stem, "target": target.stem, "reason": str(images)})
            return
        frame = target.size, target.framing
        views = {row: self._protocol.view_output(output, target.size) for row, output in images.items()}
        views |= {"copy_source": self._view_of(source, *frame), "blank": self._view_of(None, *frame)}
        truth, pose = self._view_of(target, *frame), self._protocol.pose_of(target, target)
        scores.places.append(place)
        scores.pairs.append((source.stem, target.stem))

        values = {name: measure(list(views.values()), truth, pose) for name, measure in self._metrics.on_pairs.items()}
        if self._metrics.extra:
            sample = _sample(
                list(views.values()), truth, views["copy_source"], pose, self._protocol.pose_of(source, target)
            )
            values |= {name: measure(sample) for name, measure in self._metrics.extra.items()}
        for name, numbers in values.items():
            for row, number in zip(views, numbers, strict=True):
                scores.on_pairs.setdefault(row, {}).setdefault(name, []).append(number)
        for name in (name for name in self._metrics.on_pairs if METRICS[name].of_truth):
            own = self._metrics.on_pairs[name]([truth], truth, pose)
            scores.on_pairs.setdefault(REAL_ROW, {}).setdefault(name, []).extend(own)
        for (network, masked), files in self._files.items():
            mask = truth.mask_of(pose) if masked is not None else None
            rows = views | {REAL_ROW: truth} if network.against_training else views
            seen = [view if mask is None else view.masked(mask, masked or 0) for view in rows.values()]
            for row, features in zip(rows, network.pooled(seen).cpu().numpy(), strict=True):
                files[row].add(features[None])


def _sample(outputs: Sequence[View], truth: View, source: View, target_pose: Pose, source_pose: Pose) -> Sample:
    """One pair as a batch over its outputs."""
    pictures = outputs, [truth] * len(outputs), [source] * len(outputs)
    output, target, copied = (
        to_signed(torch.from_numpy(np.stack([x.picture for x in views]))).contiguous() for views in pictures
    )
    poses = [torch.tensor(pose).repeat(len(outputs), 1, 1) for pose in (target_pose, source_pose)]
    return Sample(output, target, copied, poses[0], poses[1])
