"""Groups results into tables that share a protocol, with a row for the seeds of each setting."""

import json
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from gpa.evaluation.metrics import METRICS, Metric
from gpa.evaluation.protocols import REVISION
from gpa.evaluation.scores import MODEL_ROW
from gpa.models import Architecture, AttentionPlan
from gpa.plain_text import as_csv, names_only
from gpa.report.latex import arrow, booktabs, number
from gpa.report.row_names import experiment_of, name_rows
from gpa.report.runs import Evaluation, Result
from gpa.report.vocabulary import BASELINES, COLUMNS, COSTS, MEMORY, OVERLAPS, PLAIN_BASELINES, WRONG_SOURCE_COLOUR
from gpa.training.settings import TrainSettings

Memory = Callable[[Architecture, AttentionPlan], float]
"""The bytes that a model's attention takes, or NaN if they cannot be measured."""


@dataclass
class Row:
    """A method, with a number for each run in `values`; or a baseline, which has no results.

    `intervals` are the 95 % intervals over pairs, with their ends averaged over the runs.
    """

    name: str
    values: dict[str, list[float]]
    results: list[Result] = field(default_factory=list)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    baseline: str | None = None  # its kind, with which its name starts

    def mean(self, column: str) -> float | None:
        return statistics.fmean(self.values[column]) if column in self.values else None

    def spread(self, column: str) -> float | None:
        """The sample standard deviation over the runs."""
        return statistics.stdev(self.values[column]) if len(self.values.get(column, ())) > 1 else None

    def text(self, column: str) -> str:
        """The mean and the spread of a column, rounded, as far as the row has them."""
        numbers = [self.mean(column), None if column in ("minutes", MEMORY) else self.spread(column)]
        return " ± ".join(rounded(x, column) for x in numbers if x is not None)

    @property
    def label(self) -> str:
        """The row's name for a reader."""
        if self.baseline not in BASELINES:
            return self.name
        return BASELINES[self.baseline][0] + self.name.removeprefix(self.baseline)

    @property
    def overlap(self) -> str:
        """Whether its pairs held training photos: the worst state in metrics.json among its runs."""
        states = [result.evaluation.overlap.get("status", "unchecked") for result in self.results]
        return next((state for state in (*OVERLAPS, *states) if state in states), "")

    @property
    def settings(self) -> TrainSettings | None:
        return self.results[0].settings if self.results else None


@dataclass(frozen=True)
class Table:
    about: Evaluation  # of its first result; all share the task, the protocol and the pairs
    rows: list[Row]
    chosen: Sequence[str] | None = None  # the metrics to show, in their order; None is all

    @property
    def methods(self) -> list[Row]:
        return [row for row in self.rows if row.results]

    @cached_property
    def metrics(self) -> dict[str, Metric]:
        """The columns that hold scores: the built-in metrics, then the users' own."""
        stored = (item for row in self.methods for item in row.results[0].evaluation.extra_metrics.items())
        known = METRICS | {name: _extra_column(name, about) for name, about in stored}
        return {name: known[name] for name in self.chosen or known if name in known and self._has(name)}

    @property
    def columns(self) -> list[str]:
        """Every column: the costs, then the scores."""
        wrong = [WRONG_SOURCE_COLOUR] * ("garment_delta_e" in self.metrics)
        return list(filter(self._has, [*COSTS, *self.metrics, *wrong]))

    @property
    def overlap_notes(self) -> list[str]:
        """Which rows may have been scored on their training photos. Every form of the table shows these."""
        names = {state: [row.name for row in self.methods if row.overlap == state] for state in OVERLAPS}
        return [
            f"{OVERLAPS[state]}: {'all methods' if len(rows) == len(self.methods) > 1 else ', '.join(rows)}."
            for state, rows in names.items()
            if rows
        ]

    @property
    def outdated(self) -> bool:
        """Whether an earlier release computed these scores in another way."""
        return self.about.protocol.get("revision") != REVISION

    @property
    def title(self) -> str:
        about, size = self.about, self.about.protocol.get("size")
        pairs = f"{about.pairs} {about.split} pairs{' of the affine task' * (about.task == 'affine')}"
        protocol = f"protocol {about.protocol.get('name')}{' at {} × {}'.format(*size) if size else ''}"
        real = " and ".join(sorted({str(x.get("images")) for x in about.real_sets.values()}))
        parts = about.dataset, pairs, protocol, real and f"{real} real images"
        return ", ".join(filter(None, parts)) + ", as an earlier release computed it" * self.outdated

    def is_best(self, row: Row, column: str) -> bool:
        """Whether no method is better to the digits shown. A lone method competes with the two plain baselines."""
        rivals = self.methods + [x for x in self.rows if x.baseline in PLAIN_BASELINES and len(self.methods) == 1]
        rivals = [x for x in rivals if x.overlap != "allowed" and column in x.values]
        shown = {x.name: float(rounded(statistics.fmean(x.values[column]), column)) for x in rivals}
        if column not in self.metrics or len(shown) < 2:
            return False
        return shown.get(row.name) == (max if self.metrics[column].higher_is_better else min)(shown.values())

    def cells(self) -> list[list[str]]:
        """The table for a terminal, with the names that files and options use."""
        rows = ([x.name, str(len(x.results) or ""), *(x.text(c) for c in self.columns)] for x in self.rows)
        return [["model", "runs", *self.columns], *rows]

    def as_csv(self) -> str:
        header = ["model", "runs", *(name + suffix for name in self.columns for suffix in ("", "_sd"))]
        rows = ([x.name, len(x.results), *(f(c) for c in self.columns for f in (x.mean, x.spread))] for x in self.rows)
        return as_csv([[*header, "overlap"], *([*cells, x.overlap] for cells, x in zip(rows, self.rows, strict=True))])

    def as_latex(self) -> str:
        """The scores as a booktabs tabular: the methods, and the baselines below a rule."""
        blocks = [
            [(x.label, [number(x.text(c), self.is_best(x, c)) for c in self.metrics]) for x in rows]
            for rows in (self.methods, [row for row in self.rows if not row.results])
        ]
        runs = sorted({len(row.results) for row in self.methods} - {1})
        spread = f" Mean ± standard deviation of {' or '.join(map(str, runs))} runs." if runs else ""
        header = ["Method", *map(arrow, self.metrics.values())]
        return booktabs(f"{self.title}.{spread}", header, blocks, self.overlap_notes)

    def _has(self, column: str) -> bool:
        return any(column in row.values for row in self.rows)


def rounded(value: float, column: str, sign: str = "") -> str:
    """A value with its column's decimals. `sign` is "+" to show that of a positive one too."""
    return f"{value:{sign}z.{COLUMNS[column].decimals if column in COLUMNS else 4}f}"


def make_tables(results: Sequence[Result], memory: Memory, metrics: Sequence[str] | None = None) -> list[Table]:
    """A table for each set of results that can be compared. `metrics` chooses the scores to show."""
    by_conditions: dict[str, list[Result]] = defaultdict(list)
    for result in results:
        about = result.evaluation
        # The protocol's name and revision settle its metrics, so a release may add one without parting the results.
        conditions = {name: x for name, x in about.protocol.items() if name not in METRICS or name == "test_loss"}
        by_conditions[json.dumps([about.task, conditions, about.pairs_digest], sort_keys=True)].append(result)
    groups: dict[str, dict[str, list[Result]]] = defaultdict(lambda: defaultdict(list))
    for key, alike in by_conditions.items():
        definitions = [_definitions(result.evaluation) for result in alike]
        for result, own in zip(alike, definitions, strict=True):
            disputed = {name: x for name, x in own.items() if any(other.get(name, x) != x for other in definitions)}
            experiment = experiment_of(result.settings) if result.settings else result.folder
            groups[key + json.dumps(disputed, sort_keys=True)][repr((result.name, experiment))].append(result)
    return [_table([x for same in rows.values() for x in _repeats(same)], memory, metrics) for rows in groups.values()]


def _extra_column(name: str, stored: dict[str, Any]) -> Metric:
    """The column of a user's metric, from its entry in metrics.json."""
    arguments = names_only(stored.get("class") or {})
    made = f"{arguments.pop('_target_', name)}({', '.join(f'{key}={x}' for key, x in arguments.items())})"
    return Metric(name, f"The user's own metric {made}.", higher_is_better=bool(stored.get("higher_is_better")))


def _definitions(evaluation: Evaluation) -> dict[str, Any]:
    """What each score depends on beyond the protocol: a user's metric on its class, and one on sets on its real set."""
    return {name: evaluation.extra_metrics.get(name) or evaluation.real_sets.get(name) for name in evaluation.values}


def _repeats(results: list[Result]) -> list[list[Result]]:
    """Runs with the same seed are no repeats: something like their precision is being compared, or they are copies."""
    runs = [(result, settings) for result in results if (settings := result.settings)]
    if len({settings.seed for _, settings in runs}) == len(runs):
        return [results]
    groups: dict[tuple[str, int], list[Result]] = defaultdict(list)
    copies: Counter[tuple[str, int]] = Counter()
    for result, settings in runs:
        options = repr(experiment_of(settings, in_full=True))
        copies[options, settings.seed] += 1
        groups[options, copies[options, settings.seed]].append(result)
    return list(groups.values())


def _table(groups: list[list[Result]], memory: Memory, metrics: Sequence[str] | None) -> Table:
    names = name_rows([results[0] for results in groups])
    methods = sorted((_row(name, x, memory) for name, x in zip(names, groups, strict=True)), key=_order)
    # A baseline that depends on the method is listed once for each kind of it.
    baselines: dict[str, dict[str, Row]] = {kind: {} for kind in BASELINES}
    for row in methods:
        evaluations = [result.evaluation for result in row.results]
        for kind in dict.fromkeys(kind for x in evaluations for kind in x.baselines):
            variety = {"wrong_source": row.name, "warp_alone": _warp_of(row)}.get(kind, "")
            baseline = baselines.setdefault(kind, {}).setdefault(variety, Row(kind, {}, baseline=kind))
            for runs in [evaluations] if kind == "wrong_source" else [[x] for x in evaluations]:
                baseline.values |= _common([x.baselines.get(kind, {}) for x in runs])
                baseline.intervals |= _mean_intervals(runs, kind)
    for varieties in baselines.values():
        for variety, baseline in varieties.items() if len(varieties) > 1 else ():
            baseline.name += f" ({variety})"
    return Table(groups[0][0].evaluation, methods + [x for kind in baselines.values() for x in kind.values()], metrics)


def _warp_of(row: Row) -> str:
    """What the row's bare warp depends on."""
    if not (model := row.settings and row.settings.model) or not model.guide:
        return row.name
    return f"{model.height} x {model.width}{'' if model.guide.scene else ', no scene'}"


def _row(name: str, results: list[Result], memory: Memory) -> Row:
    def figures(result: Result) -> dict[str, float]:
        values, settings = dict(result.evaluation.values), result.settings
        if (wrong := result.evaluation.baselines.get("wrong_source", {}).get("garment_delta_e")) is not None:
            values[WRONG_SOURCE_COLOUR] = wrong
        if settings and result.steps and result.seconds is not None:
            values |= {"steps": result.steps, "minutes": result.seconds / 60}
            if not settings.generator.network and not math.isnan(size := memory(settings.model, settings.attention)):
                values[MEMORY] = size / 1e6
        return values

    intervals = _mean_intervals([result.evaluation for result in results], MODEL_ROW)
    return Row(name, _common([figures(result) for result in results]), results, intervals)


def _common(runs: Sequence[dict[str, Any]]) -> dict[str, list[Any]]:
    """The values that every run has. A mean over some of the seeds would pass for one over all of them."""
    return {name: [run[name] for run in runs] for name in runs[0] if all(name in run for run in runs)}


def _mean_intervals(runs: Sequence[Evaluation], row: str) -> dict[str, tuple[float, float]]:
    return {
        name: (statistics.fmean(low for low, _ in ends), statistics.fmean(high for _, high in ends))
        for name, ends in _common([run.intervals.get(row, {}) for run in runs]).items()
    }


def _order(row: Row) -> tuple[Any, ...]:
    """GPA rows by their sizes, then the other runs with NO last, then other methods. Rows that the user named lead."""
    if row.results[0].name:
        return (-1,)
    if not (plan := row.settings and row.settings.attention):
        return 2, row.name
    return (0, plan.full_size, -plan.cell, plan.kappa) if plan.kind == "gpa" else (1, plan.kind == "none", row.name)
