"""Groups results into tables that share a protocol, with a row for the seeds of each setting."""

import json
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from gpa.evaluation.metrics import METRICS, Metric
from gpa.evaluation.protocols import REVISION
from gpa.evaluation.scores import MODEL_ROW
from gpa.plain_text import as_csv, names_only
from gpa.report.row_names import experiment_of, name_rows
from gpa.report.runs import Evaluation, Result
from gpa.report.templating import rounded, template
from gpa.report.vocabulary import BASELINES, COSTS, MODEL_COSTS, PLAIN_BASELINES, USUAL_METRICS
from gpa.training.settings import TrainSettings

Costs = Callable[[Result], dict[str, float]]
"""What a run's model costs, as far as that can be measured."""
_PRINTED = 4  # metrics that fit a paper's page beside the costs


@dataclass(frozen=True)
class Citation:
    """A published method's figures as they were printed, their source, its BibTeX key, and their protocol."""

    figures: dict[str, str]
    source: str
    key: str
    protocol: str


@dataclass(eq=False)
class Row:
    """A method, with a number for each run in `values`; or a baseline or a cited method, which has no results.

    `intervals` are the 95 % intervals over pairs, with their ends averaged over the runs.
    """

    name: str
    values: dict[str, list[float]]
    results: list[Result] = field(default_factory=list)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    baseline: str | None = None  # its kind, with which its name starts
    scored_in: list[Result] = field(default_factory=list)  # the results that hold a baseline's scores
    citation: Citation | None = None

    def mean(self, column: str) -> float | None:
        return statistics.fmean(self.values[column]) if column in self.values else None

    def spread(self, column: str) -> float | None:
        """The sample standard deviation over the runs."""
        return statistics.stdev(self.values[column]) if len(self.values.get(column, ())) > 1 else None

    def text(self, column: str) -> str:
        """The mean and the spread of a column, rounded, as far as the row has them."""
        if self.citation:
            return self.citation.figures.get(column, "")
        numbers = [self.mean(column), None if column in COSTS else self.spread(column)]
        return " ± ".join(rounded(x, column) for x in numbers if x is not None)

    @property
    def label(self) -> str:
        """The row's name for a reader."""
        kind = self.baseline or ""
        return BASELINES.get(kind, kind) + self.name.removeprefix(kind)

    @property
    def overlap(self) -> str:
        """Whether its pairs held training photos: the worst state in metrics.json among its runs."""
        states = [result.evaluation.overlap.get("status", "unchecked") for result in self.results]
        return next((state for state in ("allowed", "unchecked", *states) if state in states), "")

    @property
    def settings(self) -> TrainSettings | None:
        return self.results[0].settings if self.results else None


@dataclass(frozen=True)
class Table:
    about: Evaluation  # of its first result; all share the task, the protocol and the pairs
    methods: list[Row]
    baselines: list[Row]
    cited: list[Row]
    chosen: Sequence[str] | None = None  # the metrics to show, in their order; None is all

    @property
    def rows(self) -> list[Row]:
        return self.methods + self.cited + self.baselines

    @cached_property
    def words(self) -> Any:
        """What words.jinja says about it: its title, caption, cautions, warnings and glossary, as plain text."""
        return template("words.jinja").make_module({"table": self})

    @cached_property
    def metrics(self) -> dict[str, Metric]:
        """The columns that hold scores: the built-in metrics, then the users' own."""
        known = METRICS | extra_columns([row.results[0] for row in self.methods])
        return {name: known[name] for name in self.chosen or known if name in known and self._has(name)}

    @property
    def columns(self) -> list[str]:
        """Every column: the costs, then the scores."""
        return list(filter(self._has, [*COSTS, *self.metrics]))

    @property
    def printed(self) -> list[str]:
        """The metrics of the paper's table: the chosen; or the most usual measured, the cited and the user's own."""
        usual = [name for name in dict.fromkeys([*USUAL_METRICS, *METRICS]) if name in self.words.measured][:_PRINTED]
        usual += [name for row in self.cited for name in row.values]
        return [name for name in self.metrics if self.chosen or name in usual or name not in METRICS]

    @property
    def printed_costs(self) -> list[str]:
        return list(filter(self._has, MODEL_COSTS))

    @cached_property
    def leader(self) -> Row:
        """The method that is best in the most printed metrics; of several, the one that is best further left."""
        wins = {row.name: [self.is_best(row, name) for name in self.printed] for row in self.methods}
        return max(self.methods, key=lambda row: (row.overlap != "allowed", sum(wins[row.name]), wins[row.name]))

    @property
    def outdated(self) -> bool:
        """Whether an earlier release computed these scores in another way."""
        return self.about.protocol.get("revision") != REVISION

    def best(self, rows: Sequence[Row], metric: str) -> Row | None:
        """The row with the best mean, of those that have the metric and were not scored on their training photos."""
        rivals = [row for row in rows if row.overlap != "allowed" and metric in row.values]
        choose = max if self.metrics[metric].higher_is_better else min
        return choose(rivals, key=lambda row: statistics.fmean(row.values[metric]), default=None)

    def is_best(self, row: Row, column: str) -> bool:
        """Whether no method is better to the digits shown. A lone method competes with the two plain baselines."""
        rivals = self.methods + [x for x in self.baselines if x.baseline in PLAIN_BASELINES and len(self.methods) == 1]
        if column not in self.metrics or row not in rivals or not self.best([row], column):
            return False
        other = self.best([x for x in rivals if x is not row], column)
        ties = other and other.text(column).split()[0] == row.text(column).split()[0]
        return bool(other and (ties or self.best([row, other], column) is row))

    def unbeaten(self, row: Row) -> list[str]:
        """The metrics in which no method beats a plain baseline. Those on sets do not count: copies are real photos."""
        names = [name for name, x in self.metrics.items() if not x.on_sets and self.best(self.methods, name)]
        best = [self.metrics[name].label for name in names if self.best([row, *self.methods], name) is row]
        return best if row.baseline in PLAIN_BASELINES else []

    def cells(self) -> list[list[str]]:
        """The table for a terminal, with the names that files and options use."""
        runs = ("cited" if row.citation else str(len(row.results) or "") for row in self.rows)
        rows = ([x.name, count, *map(x.text, self.columns)] for x, count in zip(self.rows, runs, strict=True))
        return [["model", "runs", *self.columns], *rows]

    def as_csv(self) -> str:
        header = ["model", "runs", *(name + suffix for name in self.columns for suffix in ("", "_sd"))]
        lines: list[list[Any]] = [[*header, "overlap", "budget", "cited"]]
        for row in self.rows:
            figures = (figure(name) for name in self.columns for figure in (row.mean, row.spread))
            budget, source = self.words.budgets.get(row.name), row.citation and (row.citation.source or "yes")
            lines.append([row.name, len(row.results), *figures, row.overlap, budget if row.results else None, source])
        return as_csv(lines)

    def _has(self, column: str) -> bool:
        return any(column in row.values for row in self.rows)


def make_tables(
    results: Sequence[Result], costs: Costs, metrics: Sequence[str] | None = None, cited: Sequence[Row] = ()
) -> list[Table]:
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
    tables = []
    for rows in groups.values():
        repeats = [x for same in rows.values() for x in _repeats(same)]
        names, about = name_rows([x[0] for x in repeats]), repeats[0][0].evaluation
        methods = sorted((_row(name, x, costs) for name, x in zip(names, repeats, strict=True)), key=_order)
        published = [x for x in cited if x.citation and x.citation.protocol.lower() in ("", about.protocol.get("name"))]
        tables.append(Table(about, methods, _baselines(methods), published, metrics))
    return tables


def extra_columns(results: Sequence[Result]) -> dict[str, Metric]:
    """The columns of the users' own metrics, from their entries in metrics.json."""
    columns = {}
    for name, stored in (item for result in results for item in result.evaluation.extra_metrics.items()):
        arguments = names_only(stored.get("class") or {})
        made = f"{arguments.pop('_target_', name)}({', '.join(f'{key}={x}' for key, x in arguments.items())})"
        higher = bool(stored.get("higher_is_better"))
        columns[name] = Metric(name, f"The user's own metric {made}.", higher_is_better=higher)
    return columns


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


def _baselines(methods: list[Row]) -> list[Row]:
    """The methods' baselines. One that depends on the method is listed once for each variety of it."""
    baselines: dict[str, dict[str, Row]] = {kind: {} for kind in BASELINES}
    for row in methods:
        evaluations = [result.evaluation for result in row.results]
        for kind in dict.fromkeys(kind for x in evaluations for kind in x.baselines):
            variety = {"wrong_source": row.name, "warp_alone": _warp_of(row)}.get(kind, "")
            baseline = baselines.setdefault(kind, {}).setdefault(variety, Row(kind, {}, baseline=kind))
            baseline.scored_in += row.results
            for runs in [evaluations] if kind == "wrong_source" else [[x] for x in evaluations]:
                baseline.values |= _common([x.baselines.get(kind, {}) for x in runs])
                baseline.intervals |= _mean_intervals(runs, kind)
    for varieties in baselines.values():
        for variety, baseline in varieties.items() if len(varieties) > 1 else ():
            baseline.name += f" ({variety})"
    return [x for kind in baselines.values() for x in kind.values()]


def _warp_of(row: Row) -> str:
    """What the row's bare warp depends on."""
    if not (model := row.settings and row.settings.model) or not model.guide:
        return row.name
    return f"{model.height} x {model.width}{'' if model.guide.scene else ', no scene'}"


def _row(name: str, results: list[Result], costs: Costs) -> Row:
    def figures(result: Result) -> dict[str, float]:
        budget = {"steps": result.steps, "minutes": result.seconds / 60} if result.steps else {}
        return result.evaluation.values | budget

    intervals = _mean_intervals([result.evaluation for result in results], MODEL_ROW)
    measured = {column: [value] for column, value in costs(results[0]).items()}  # they do not depend on the seed
    return Row(name, _common([figures(result) for result in results]) | measured, results, intervals)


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
