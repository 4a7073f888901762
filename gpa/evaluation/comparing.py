"""Turns the outputs' features into the scores on sets, beside the floor that real photos reach."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from gpa.attention.tensors import without_tf32
from gpa.data.photos import Photo
from gpa.evaluation.feature_set import FeatureSet
from gpa.evaluation.features import Features
from gpa.evaluation.metrics import Metrics, on_sets
from gpa.evaluation.protocols import Protocol
from gpa.evaluation.reference import real_halves
from gpa.evaluation.scores import MODEL_ROW, REAL_ROW, Scores
from gpa.evaluation.scoring import Sets
from gpa.processes.team import Team


@without_tf32()
def compare_sets(
    scores: Scores,
    metrics: Metrics,
    sets: Sets,
    real: Mapping[str, Sequence[Sequence[Photo]]],
    protocol: Protocol,
    cache: Path,
    team: Team,
) -> None:
    """Add each metric on sets to `scores`.

    `real` has, for each metric that needs them, the photos to compare with. Unless the truths are among its `sets`, its
    floor is between the two halves of those photos.
    """
    known: dict[tuple[Features, int], list[FeatureSet]] = {}
    for name, network in metrics.on_sets.items():
        for photos in real.get(name, ()):
            if (network, id(photos)) not in known:
                known[network, id(photos)] = real_halves(photos, network, protocol, cache, team)
        _compare(scores, name, network, sets[name], [known[network, id(photos)] for photos in real.get(name, ())])


def _compare(
    scores: Scores, name: str, network: Features, rows: dict[str, FeatureSet], halves: list[list[FeatureSet]]
) -> None:
    how, wholes = on_sets(name), [first.joined(second) for first, second in halves]
    fewest = min(x.count for x in [rows[MODEL_ROW], *wholes[:1]])
    if fewest < how.fewest:
        scores.unavailable[name] = f"It needs at least {how.fewest} outputs{' and real images' * bool(wholes)}."
        return
    if fewest < how.enough:
        scores.warnings.append(
            f"{name} is biased upwards and noisy on only {fewest} images; it wants {how.enough}. "
            "Compare it only on these same pairs."
        )
    values = how.measure(list(rows.values()), wholes[0] if wholes else FeatureSet(), network.network)
    for row, value in zip(rows, values, strict=True):
        scores.on_sets.setdefault(row, {})[name] = value
    floor = halves[0] if halves and REAL_ROW not in rows else []
    if floor and min(x.count for x in floor) >= how.fewest:
        scores.on_sets.setdefault(REAL_ROW, {})[name] = how.measure(floor[1:], floor[0], network.network)[0]
