"""Groups results into tables that share a protocol, with a row for the seeds of each setting."""

import json
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from gpa.evaluation.metrics import METRIC_NAMES
from gpa.models import Architecture, AttentionPlan
from gpa.options import flatten
from gpa.plain_text import as_csv, as_latex
from gpa.report.runs import Evaluation, Result
from gpa.training.settings import TrainSettings, is_adjustable

MEMORY = "attention_mb"
_COLUMNS = ("steps", "minutes", MEMORY, *METRIC_NAMES, "wrong_source_delta_e")
_DECIMALS = {"steps": 0, "minutes": 1, MEMORY: 1, "fid": 2, "resnet_frechet": 2, "garment_delta_e": 2}
_DECIMALS["wrong_source_delta_e"] = 2
_TELLING = (
    "trainer.max_steps",
    "trainer.max_hours",
    "data.root",
    "data.skip_bad",
)  # though they may change on resuming
Memory = Callable[[Architecture, AttentionPlan], float]


@dataclass
class Row:
    """`values` has a number for each run. A baseline has no results."""

    name: str
    values: dict[str, list[float]]
    results: list[Result] = field(default_factory=list)

    def mean(self, column: str) -> float | None:
        return statistics.fmean(self.values[column]) if column in self.values else None

    def spread(self, column: str) -> float | None:
        """The sample standard deviation over the runs."""
        return statistics.stdev(self.values[column]) if len(self.values.get(column, ())) > 1 else None

    def text(self, column: str, plus_minus: str = " ± ") -> str:
        decimals = _DECIMALS.get(column, 4)
        numbers = [self.mean(column), None if column in ("minutes", MEMORY) else self.spread(column)]
        return plus_minus.join(f"{x:.{decimals}f}" for x in numbers if x is not None)

    @property
    def settings(self) -> TrainSettings | None:
        return self.results[0].settings if self.results else None


@dataclass(frozen=True)
class Table:
    about: Evaluation  # of its first result; all share the task, the protocol and the pairs
    rows: list[Row]

    @property
    def columns(self) -> list[str]:
        return [name for name in _COLUMNS if any(name in row.values for row in self.rows)]

    @property
    def title(self) -> str:
        about = self.about
        return f"Task {about.task}, protocol {about.protocol.get('name')}, {about.pairs} {about.split} pairs"

    def cells(self, plus_minus: str = " ± ") -> list[list[str]]:
        rows = ([x.name, str(len(x.results) or ""), *(x.text(c, plus_minus) for c in self.columns)] for x in self.rows)
        return [["model", "runs", *self.columns], *rows]

    def as_csv(self) -> str:
        header = ["model", "runs", *(name + suffix for name in self.columns for suffix in ("", "_sd"))]
        rows = ([x.name, len(x.results), *(f(c) for c in self.columns for f in (x.mean, x.spread))] for x in self.rows)
        return as_csv([header, *rows])

    def as_latex(self) -> str:
        header, *rows = self.cells(r" $\pm$ ")
        lines = [
            " & ".join(cells) + r" \\" for cells in [map(as_latex, header), *([as_latex(x[0]), *x[1:]] for x in rows)]
        ]
        start = [f"% {as_latex(self.title)}", rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\hline"]
        return "\n".join([*start, lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}", ""])


def paper_name(model: Architecture, attention: AttentionPlan) -> str:
    """GPAm_κ_s, NYF and PER with their rank, NO or FULL."""
    if model.guide:
        return f"guided {paper_name(replace(model, guide=None), attention)}"
    if attention.kind != "gpa":
        names = {"nystrom": f"NYF{attention.rank}", "performer": f"PER{attention.rank}", "none": "NO", "full": "FULL"}
        return names.get(attention.kind, attention.kind)
    side = attention.cell * max(1, model.height // attention.routing_size)
    return f"GPA{-(-model.height // side) * -(-model.width // side)}_{attention.kappa}_{attention.full_size}"


def experiment_of(settings: TrainSettings, in_full: bool = False) -> dict[str, Any]:
    """The options that make two runs different experiments, rather than repeats of one."""
    options = {name: x for name, x in flatten(asdict(settings)) if name not in ("seed", "run_dir")}
    return {name: x for name, x in options.items() if in_full or name in _TELLING or not is_adjustable(name)}


def make_tables(results: Sequence[Result], memory: Memory) -> list[Table]:
    groups: dict[str, dict[str, list[Result]]] = defaultdict(lambda: defaultdict(list))
    for result in results:
        about = result.evaluation
        table = json.dumps([about.task, about.protocol, about.pairs_digest], sort_keys=True)
        groups[table][repr(experiment_of(result.settings) if result.settings else result.folder)].append(result)
    return [_table([x for results in rows.values() for x in _repeats(results)], memory) for rows in groups.values()]


def _repeats(results: list[Result]) -> list[list[Result]]:
    """Runs with the same seed are no repeats: something like their precision is being compared."""
    if len({result.settings and result.settings.seed for result in results}) == len(results):
        return [results]
    groups = defaultdict(list)
    for result in results:
        groups[repr(result.settings and experiment_of(result.settings, in_full=True))].append(result)
    return list(groups.values())


def _table(groups: list[list[Result]], memory: Memory) -> Table:
    rows = sorted((_row(results, memory) for results in groups), key=_order)
    names = [row.name for row in rows]
    for row, name in zip(rows, names, strict=True):
        row.name += _difference(row, [other for other, theirs in zip(rows, names, strict=True) if theirs == name])
    baselines: dict[str, dict[str, list[float]]] = defaultdict(dict)
    warps = {_warp_of(row) for row in rows if "warp_alone" in row.results[0].evaluation.baselines}
    for row in rows:
        for name, values in (item for result in row.results for item in result.evaluation.baselines.items()):
            if name != "wrong_source":
                label = f"{name} ({_warp_of(row)})" if name == "warp_alone" and len(warps) > 1 else name
                baselines[label] |= {metric: [value] for metric, value in values.items()}
    return Table(groups[0][0].evaluation, rows + [Row(name, values) for name, values in baselines.items()])


def _warp_of(row: Row) -> str:
    """What its warp depends on. The other baselines follow from the pairs alone."""
    if not (model := row.settings and row.settings.model) or not model.guide:
        return row.name
    return f"{model.height} x {model.width}{'' if model.guide.scene else ', no scene'}"


def _row(results: list[Result], memory: Memory) -> Row:
    def figures(result: Result) -> dict[str, float]:
        values = dict(result.evaluation.values)
        if (wrong := result.evaluation.baselines.get("wrong_source", {}).get("garment_delta_e")) is not None:
            values["wrong_source_delta_e"] = wrong
        if result.settings and result.steps and result.seconds is not None:
            values |= {"steps": result.steps, "minutes": result.seconds / 60}
            values[MEMORY] = memory(result.settings.model, result.settings.attention) / 1e6
        return values

    runs, settings = [figures(result) for result in results], results[0].settings
    # A mean over some of the seeds would pass for one over all of them.
    values = {name: [run[name] for run in runs] for name in runs[0] if all(name in run for run in runs)}
    name = paper_name(settings.model, settings.attention) if settings else results[0].folder.resolve().name
    return Row(name, values, results)


def _order(row: Row) -> tuple[Any, ...]:
    if not (plan := row.settings and row.settings.attention):
        return 2, row.name
    return (0, plan.full_size, -plan.cell, plan.kappa) if plan.kind == "gpa" else (1, plan.kind == "none", row.name)


def _difference(row: Row, namesakes: list[Row]) -> str:
    """What tells a row from others with its name."""
    if len(namesakes) == 1:
        return ""
    if not row.settings:
        return f" ({row.results[0].folder})"
    own, *others = (experiment_of(x.settings, in_full=True) for x in (row, *namesakes) if x.settings)
    return f" ({', '.join(f'{name}={x}' for name, x in own.items() if any(other.get(name) != x for other in others))})"
