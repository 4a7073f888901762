"""Streams outputs past the metrics, beside two baselines that need no model."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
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
from gpa.evaluation.feature_set import FeatureSet
from gpa.evaluation.features import Features
from gpa.evaluation.metrics import METRICS, Metrics, on_sets
from gpa.evaluation.outputs import output_name
from gpa.evaluation.protocols import Framed, Protocol, View, picture_placement
from gpa.evaluation.scores import REAL_ROW, Scores
from gpa.losses.sample import Sample
from gpa.processes.team import ALONE, Team

Outputs = Callable[[range], Iterable[Mapping[str, Framed | Image.Image] | UserError]]
"""For these places in the pairs: each row's output, or why there is none. A bare image is framed as the target is."""

Sets = dict[str, dict[str, FeatureSet]]
"""The outputs' features, by metric and then by row."""


@torch.no_grad()
@without_tf32()
def score(
    pairs: Sequence[Pair], outputs: Outputs, protocol: Protocol, metrics: Metrics, team: Team = ALONE
) -> tuple[Scores, Sets]:
    """The scores on pairs, and the features for the metrics on sets. Every process gets all of both."""
    scorer, mine = _Scorer(protocol, metrics), team.share(len(pairs))
    progress = tqdm(outputs(mine), "Scoring", len(mine), leave=False, disable=None if team.is_main else True)
    for place, images in zip(mine, progress, strict=True):
        scorer.add(place, pairs[place], images)

    scores = Scores(protocol.describe(), unavailable=dict(metrics.unavailable))
    scores.extra_metrics = {
        name: {"class": metric.spec, "higher_is_better": metric.higher_is_better}
        for name, metric in metrics.extra.items()
    }
    for part in team.gather(scorer.scores):
        scores.extend(part)
    scores.note_empty_metrics()
    # KID's subsets and IS's splits depend on the order. This is the one in which torch-fidelity reads the saved files.
    order = sorted(range(len(scores.places)), key=lambda n: output_name(pairs[scores.places[n]]))
    return scores, scorer.sets(team, order)


def try_extra_metrics(pair: Pair, protocol: Protocol, metrics: Metrics) -> None:
    """Score one pair's two baselines with the users' metrics, so that a faulty class stops the job before its work."""
    with torch.no_grad():
        _Scorer(protocol, Metrics(extra=metrics.extra)).add(0, pair, {})


class _Scorer:
    """One process's share of the scoring."""

    def __init__(self, protocol: Protocol, metrics: Metrics) -> None:
        self.scores, self._protocol, self._metrics = Scores({}), protocol, metrics
        # Metrics that take the same features share them: by network and whether it sees the pose mask, then by row.
        self._passes = {name: (network, on_sets(name).masked) for name, network in metrics.on_sets.items()}
        self._sets: dict[tuple[Features, bool], dict[str, FeatureSet]] = {
            key: defaultdict(FeatureSet) for key in self._passes.values()
        }

        @lru_cache(maxsize=8)  # neighbouring pairs share photos, and a view keeps its features
        def view_of(photo: Photo | None, size: Size, framing: Framing) -> View:
            image = photo.image() if photo else Image.new("RGB", size, WHITE)
            if framing == AS_IT_IS and image.size != size:
                image = Placement.fit(image.size, size).image(image)
            return protocol.view(image, framing)

        self._view_of = view_of

    def add(self, place: int, pair: Pair, images: Mapping[str, Framed | Image.Image] | UserError) -> None:
        """Score each row's output for this pair, and the baselines."""
        source, target, scores = pair.source, pair.target, self.scores
        if isinstance(images, UserError):
            scores.missing.append({"source": source.stem, "target": target.stem, "reason": str(images)})
            return
        frame = target.size, target.framing
        framed = {row: x if isinstance(x, Framed) else Framed(x, target.framing) for row, x in images.items()}
        views = {row: self._protocol.view_output(output, target.size) for row, output in framed.items()}
        views |= {"copy_source": self._view_of(source, *frame), "blank": self._view_of(None, *frame)}
        truth, pose = self._view_of(target, *frame), self._pose_of(target, *frame)
        scores.places.append(place)
        scores.pairs.append((source.stem, target.stem))

        values = {name: measure(list(views.values()), truth, pose) for name, measure in self._metrics.on_pairs.items()}
        if self._metrics.extra:
            sample = _sample(list(views.values()), truth, views["copy_source"], pose, self._pose_of(source, *frame))
            values |= {name: measure(sample) for name, measure in self._metrics.extra.items()}
        for name, numbers in values.items():
            for row, number in zip(views, numbers, strict=True):
                scores.on_pairs.setdefault(row, {}).setdefault(name, []).append(number)
        for name in (name for name in self._metrics.on_pairs if name in METRICS and METRICS[name].of_truth):
            own = self._metrics.on_pairs[name]([truth], truth, pose)
            scores.on_pairs.setdefault(REAL_ROW, {}).setdefault(name, []).extend(own)
        for (network, masked), sets in self._sets.items():
            mask = truth.mask_of(pose) if masked else None
            rows = views | {REAL_ROW: truth} if network.against_training else views
            seen = [view if mask is None else view.masked(mask) for view in rows.values()]
            for row, features in zip(rows, network.pooled(seen), strict=True):
                sets[row].add(features[None])

    def sets(self, team: Team, order: Sequence[int]) -> Sets:
        """The features of all processes, each set in this `order`."""
        whole = {}
        for key, sets in self._sets.items():
            rows = dict.fromkeys(row for theirs in team.gather(list(sets)) for row in theirs)
            whole[key] = {row: sets[row].gathered(team).select(order) for row in rows}
        return {name: whole[key] for name, key in self._passes.items()}

    def _pose_of(self, photo: Photo, size: Size, framing: Framing) -> Pose:
        """A photo's pose in the picture of its view, for a truth with this frame."""
        if framing == AS_IT_IS:
            return Placement.fit(photo.size, size).pose(photo.pose)
        return picture_placement(photo.size, framing, self._protocol.picture_size).pose(photo.pose)


def _sample(outputs: Sequence[View], truth: View, source: View, target_pose: Pose, source_pose: Pose) -> Sample:
    """One pair as a batch over its outputs."""
    pictures = outputs, [truth] * len(outputs), [source] * len(outputs)
    output, target, copied = (
        to_signed(torch.from_numpy(np.stack([x.picture for x in views]))).contiguous() for views in pictures
    )
    poses = [torch.tensor(pose).repeat(len(outputs), 1, 1) for pose in (target_pose, source_pose)]
    return Sample(output, target, copied, poses[0], poses[1])
