"""Paired differences between two methods. Pairs of one outfit resemble each other, so intervals resample outfits."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from gpa.errors import UserError
from gpa.evaluation.scores import PAIRS_NAME
from gpa.plain_text import as_csv
from gpa.report.latex import arrow, booktabs, number
from gpa.report.runs import read_pair_scores
from gpa.report.tables import Row, Table, rounded

RESAMPLES = 10_000
ENOUGH_OUTFITS = 30  # with fewer, a percentile interval is noticeably too narrow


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
    method: str
    reference: str
    differences: dict[str, Difference]  # by metric

    @property
    def name(self) -> str:
        return f"{self.method} − {self.reference}"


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


def compare(table: Table, method: Row, reference: Row) -> Comparison:
    """`method` minus `reference`, in each metric that both have for each pair. A row's runs are averaged first."""
    (ours, outfits), (theirs, _) = _by_pair(method), _by_pair(reference)
    differences = {name: ours[name] - theirs[name] for name in table.metrics if name in ours and name in theirs}
    found = {name: paired_difference(x, outfits) for name, x in differences.items() if not np.isnan(x).all()}
    return Comparison(method.name, reference.name, found)


def choose_comparisons(tables: Sequence[Table], asked: Sequence[Sequence[str]]) -> list[list[tuple[Row, Row]]]:
    """For each table, the two rows of each `asked` pair of names; by default each method and the table's first."""
    if not asked:
        return [[(row, table.methods[0]) for row in table.methods[1:]] for table in tables]
    for first, second in asked:
        if not any(_called(first, table) and _called(second, table) for table in tables):
            names = "; ".join(", ".join(row.name for row in table.methods) for table in tables)
            raise UserError(
                f"--compare {first} {second}: no table has both, with the same pairs, real images and protocol. "
                f"Give folders, or two rows among: {names}."
            )
    return [[rows for a, b in asked for rows in product(_called(a, x), _called(b, x))] for x in tables]


def differences_as_csv(table: Table, comparisons: Sequence[Comparison]) -> str:
    overlap = {row.name: row.overlap for row in table.methods}
    rows: list[list[str | float | None]] = []
    for x in comparisons:
        for name, d in x.differences.items():
            figures = d.mean, *(d.interval or (None, None)), d.pairs, d.outfits
            rows.append([x.method, x.reference, name, *figures, overlap[x.method], overlap[x.reference]])
    header = ["method", "reference", "metric", "difference", "low", "high", "pairs", "outfits"]
    return as_csv([[*header, "method_overlap", "reference_overlap"], *rows])


def differences_as_latex(table: Table, comparisons: Sequence[Comparison]) -> str:
    """A block for each comparison, with a line for each metric. A difference whose interval leaves out 0 is bold."""

    def cells(name: str, difference: Difference) -> list[str]:
        ends = ", ".join(number(rounded(x, name, "+")) for x in difference.interval or ())
        mean = number(rounded(difference.mean, name, "+"), difference.is_clear)
        return [arrow(table.metrics[name]), mean, f"[{ends}]" if ends else "--"]

    blocks = [
        [("" if place else x.name, cells(*item)) for place, item in enumerate(x.differences.items())]
        for x in comparisons
    ]
    caption = f"Paired differences on {table.title}. Intervals are from {RESAMPLES:,} resamples of the outfits."
    return booktabs(caption, ["Methods", "Metric", "Difference", r"95\,\% interval"], blocks, table.overlap_notes)


def _called(name: str, table: Table) -> list[Row]:
    return [x for x in table.methods if name == x.name or Path(name).resolve() in [r.folder for r in x.results]]


def _by_pair(row: Row) -> tuple[dict[str, np.ndarray], list[str]]:
    """The mean over the row's runs of each metric, and the outfits, with the pairs in the order of their keys."""
    runs, outfits = [], []
    for result in row.results:
        if (scores := read_pair_scores(result)).outfits is None:
            raise UserError(f"{result.folder / PAIRS_NAME}: it names no outfits. Evaluate again to write it afresh.")
        order = np.argsort(scores.keys, kind="stable")
        runs.append({name: values[order] for name, values in scores.values.items()})
        outfits = [scores.outfits[n] for n in order]
    return {name: np.mean([x[name] for x in runs], 0) for name in runs[0] if all(name in x for x in runs)}, outfits
