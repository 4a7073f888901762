"""Paired differences between two methods. Pairs of one outfit resemble each other, so intervals resample outfits."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import fmean

import numpy as np

from gpa.errors import UserError
from gpa.evaluation.scores import PAIRS_NAME
from gpa.plain_text import as_csv
from gpa.report.runs import read_pair_scores
from gpa.report.tables import Row, Table

RESAMPLES = 10_000


@dataclass(frozen=True)
class Difference:
    """The mean over the pairs of one method's value minus another's. A single outfit gives no interval."""

    mean: float
    interval: tuple[float, float] | None
    pairs: int
    outfits: int

    @property
    def is_clear(self) -> bool:
        """Whether the interval leaves out zero."""
        return bool(self.interval and not self.interval[0] <= 0 <= self.interval[1])


@dataclass(frozen=True)
class Comparison:
    method: Row
    reference: Row
    differences: dict[str, Difference]  # by metric

    @property
    def name(self) -> str:
        return f"{self.method.label} − {self.reference.label}"


def paired_difference(differences: np.ndarray, outfits: Sequence[str]) -> Difference:
    """From each pair's difference, or NaN, and its outfit: the mean, with a 95 % percentile bootstrap over outfits."""
    from scipy.stats import bootstrap

    scored = ~np.isnan(differences)
    groups = np.unique(np.asarray(outfits)[scored], return_inverse=True)[1]
    sums, counts = np.bincount(groups, differences[scored]), np.bincount(groups)

    def mean(sums: np.ndarray, counts: np.ndarray, axis: int = 0) -> np.ndarray:
        return sums.sum(axis) / counts.sum(axis)

    interval = None
    if len(sums) > 1:
        options = {"paired": True, "method": "percentile", "n_resamples": RESAMPLES, "batch": 200, "random_state": 0}
        low, high = bootstrap((sums, counts), mean, **options).confidence_interval
        interval = float(low), float(high)
    return Difference(float(mean(sums, counts)), interval, int(counts.sum()), len(sums))


def compare(method: Row, reference: Row, metrics: Iterable[str]) -> Comparison:
    """`method` minus `reference`, in those `metrics` that both have for each pair. A row's runs are averaged first."""
    (ours, outfits), (theirs, _) = _by_pair(method), _by_pair(reference)
    differences = {name: ours[name] - theirs[name] for name in metrics if name in ours and name in theirs}
    found = {name: paired_difference(x, outfits) for name, x in differences.items() if not np.isnan(x).all()}
    return Comparison(method, reference, found)


def leads(table: Table) -> dict[str, Difference]:
    """In each printed metric, the leader minus the best other method. It has an interval if there are pairs' scores."""
    found, others = {}, [row for row in table.methods if row is not table.leader]
    for name in table.printed:
        if name in table.leader.values and (rival := table.best(others, name)):
            found[name] = Difference(fmean(table.leader.values[name]) - fmean(rival.values[name]), None, 0, 0)
            with suppress(UserError):  # the paired differences say why
                found |= compare(table.leader, rival, [name]).differences
    return found


def choose_comparisons(tables: Sequence[Table], asked: Sequence[Sequence[str]]) -> list[list[tuple[Row, Row]]]:
    """For each table, the two rows of each `asked` pair of names; by default the leader and each other method."""
    if not asked:
        return [[(table.leader, row) for row in table.methods if row is not table.leader] for table in tables]
    for first, second in asked:
        if not any(_called(first, table) and _called(second, table) for table in tables):
            names = "; ".join(", ".join(row.name for row in table.methods + table.baselines) for table in tables)
            raise UserError(
                f"--compare {first} {second}: no table has both, with the same pairs, real images and protocol. "
                f"Give folders, or two rows among: {names}."
            )
    return [[rows for a, b in asked for rows in product(_called(a, x), _called(b, x))] for x in tables]


def differences_as_csv(comparisons: Sequence[Comparison]) -> str:
    rows: list[list[str | float | None]] = []
    for x in comparisons:
        for name, d in x.differences.items():
            figures = d.mean, *(d.interval or (None, None)), d.pairs, d.outfits
            rows.append([x.method.name, x.reference.name, name, *figures, x.method.overlap, x.reference.overlap])
    header = ["method", "reference", "metric", "difference", "low", "high", "pairs", "outfits"]
    return as_csv([[*header, "method_overlap", "reference_overlap"], *rows])


def _called(name: str, table: Table) -> list[Row]:
    methods = [x for x in table.methods if name == x.name or Path(name).resolve() in [r.folder for r in x.results]]
    return methods or [row for row in table.baselines if name in (row.name, row.label, row.baseline)]


def _by_pair(row: Row) -> tuple[dict[str, np.ndarray], list[str]]:
    """The mean over the row's runs of each metric, and the outfits, with the pairs in the order of their keys."""
    runs, outfits, prefix = [], [], f"{row.baseline}/" if row.baseline else ""
    for result in row.results or row.scored_in:
        scores = read_pair_scores(result)
        order = np.argsort(scores.keys, kind="stable")
        runs.append(
            {name.removeprefix(prefix): x[order] for name, x in scores.values.items() if name.startswith(prefix)}
        )
        if scores.outfits is None or not runs[-1]:
            lack = f"has no scores of {row.name}" if scores.outfits else "names no outfits"
            raise UserError(f"{result.folder / PAIRS_NAME}: it {lack}. Evaluate again to write it afresh.")
        outfits = [scores.outfits[n] for n in order]
    return {name: np.mean([x[name] for x in runs], 0) for name in runs[0] if all(name in x for x in runs)}, outfits
