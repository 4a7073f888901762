"""The results of an evaluation, as metrics.json, as a table and as a row for each pair."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from gpa.errors import UserError
from gpa.evaluation.metrics import METRICS
from gpa.plain_text import as_columns, as_csv, printable
from gpa.storage import set_aside

METRICS_NAME = "metrics.json"
METRICS_VERSION = 1
PAIRS_NAME = "pairs.csv"
MODEL_ROW = "model"
REAL_ROW = "real_vs_real"
TAKEN_NAMES = (
    *METRICS, "format_version", "model", "step", "generated", "naming", "panels", "output_bars", "dataset", "data",
    "pairs_digest", "examples", "split", "task", "pairs", "protocol", "extra_metrics", "unavailable", "baselines",
    "intervals", "warnings", "missing", "source", "target", "outfit", "file", "runs", "steps", "minutes",
    "photos", "weights", "overlap", "real_sets", "attention_mb", "canvas", "parameters_m",
    "gflops", "latency_ms", "seed",
)  # fmt: skip
"""What metrics.json, pairs.csv and a report's tables already use, so no user's metric can be called."""
_NAMED = 5


@dataclass
class Scores:
    """An evaluation's values. `on_pairs` and `on_sets` go by row, then by metric; NaN is "does not apply".

    `places` are those of the scored `pairs` among all that were given. `extra_metrics` describes the user's own,
    and `real_sets` the photos that each metric on sets compared with.
    """

    protocol: dict[str, Any]
    split: str = "test"
    task: str = "pairs"
    pairs: list[tuple[str, str]] = field(default_factory=list)
    on_pairs: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    on_sets: dict[str, dict[str, float]] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)
    missing: list[dict[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    places: list[int] = field(default_factory=list)
    extra_metrics: dict[str, dict[str, Any]] = field(default_factory=dict)
    real_sets: dict[str, dict[str, Any]] = field(default_factory=dict)

    def extend(self, part: "Scores") -> None:
        """Append the pairs and the values of another process."""
        self.pairs += part.pairs
        self.places += part.places
        self.missing += part.missing
        for row, values in part.on_pairs.items():
            for name, numbers in values.items():
                self.on_pairs.setdefault(row, {}).setdefault(name, []).extend(numbers)

    def note_empty_metrics(self) -> None:
        """List as unavailable each metric that applied to no pair."""
        for name, values in self.on_pairs.get(MODEL_ROW, {}).items():
            if np.isnan(values).all():
                needs = METRICS[name].needs if name in METRICS else None
                self.unavailable[name] = f"No target has {needs}." if needs else "It gave NaN for every pair."

    def higher_is_better(self, name: str) -> bool:
        extra = self.extra_metrics.get(name)
        return extra["higher_is_better"] if extra else METRICS[name].higher_is_better

    @property
    def names(self) -> list[str]:
        """Every metric that could have a value: the built-in ones, then the user's."""
        return [*METRICS, *self.extra_metrics]

    @property
    def rows(self) -> dict[str, dict[str, float]]:
        """The scores of the model and of each baseline, by metric."""
        rows: dict[str, dict[str, float]] = {}
        for row in self.on_pairs | self.on_sets:
            values = {name: _mean(x) for name, x in self.on_pairs.get(row, {}).items()} | self.on_sets.get(row, {})
            rows[row] = {name: values[name] for name in self.names if not math.isnan(values.get(name, math.nan))}
        return rows

    @property
    def intervals(self) -> dict[str, dict[str, tuple[float, float]]]:
        """The 95 % interval of each mean over pairs, by row and metric."""
        return {
            row: {name: interval for name, x in values.items() if (interval := _interval(x))}
            for row, values in self.on_pairs.items()
        }

    def as_json(self, **about: Any) -> dict[str, Any]:
        """The content of metrics.json. A metric that was not computed is null."""
        baselines = self.rows
        return {
            "format_version": METRICS_VERSION,
            **about,
            "split": self.split,
            "task": self.task,
            "pairs": len(self.pairs),
            "protocol": self.protocol,
            "real_sets": self.real_sets,
            **dict.fromkeys(self.names),
            **baselines.pop(MODEL_ROW),
            "extra_metrics": self.extra_metrics,
            "unavailable": self.unavailable,
            "baselines": baselines,
            "intervals": self.intervals,
            "warnings": self.warnings,
            "missing": self.missing,
        }

    def as_table(self) -> str:
        """The scores for a terminal: a line for each metric, and a column for each row of results."""
        rows, intervals = self.rows, self.intervals

        def cell(row: str, name: str) -> str:
            low, high = intervals.get(row, {}).get(name, (None, None))
            margin = "" if low is None or high is None else f" ± {(high - low) / 2:.4f}"
            return f"{rows[row][name]:.4f}{margin}" if name in rows[row] else ""

        table = [["", *rows], *([name, *(cell(row, name) for row in rows)] for name in rows[MODEL_ROW])]
        title = f"{len(self.pairs)} {self.split} pairs, task {self.task}, protocol {self.protocol['name']}"
        notes = [f"No {name}: {reason}" for name, reason in self.unavailable.items()]
        notes += [f"warning: {text}" for text in self.warnings]
        if self.missing:
            notes.append(f"warning: {len(self.missing)} pairs are not scored. metrics.json lists all under missing.")
            notes += ["  {source} to {target}: {reason}".format(**entry) for entry in self.missing[:_NAMED]]
        return "\n".join([f"{title}; ± is the 95 % interval", as_columns(table), *map(printable, notes)])

    def as_pairs_csv(self, **texts: Sequence[str]) -> str:
        """The content of pairs.csv: each pair's names, its values, a baseline's as ROW/METRIC, and its `texts`."""
        columns = ((f"{row}/{name}", x) for row, values in self.on_pairs.items() for name, x in values.items())
        scored = {name.removeprefix(f"{MODEL_ROW}/"): x for name, x in columns}
        values = ([None if math.isnan(x) else x for x in column] for column in scored.values())
        rows = ([*pair, *cells] for pair, *cells in zip(self.pairs, *values, *texts.values(), strict=True))
        return as_csv([["source", "target", *scored, *texts], *rows])


def check_names(extra: Collection[str], prefix: str = "", **options: Sequence[str]) -> None:
    """Refuse an `extra` metric whose name is taken, and an unknown metric in any of the `options`."""
    for name in sorted(set(extra) & set(TAKEN_NAMES)):
        raise UserError(f"{prefix}extra_metrics.{name}: the results already have an entry called {name}. Rename it.")
    known = [*METRICS, *extra]
    for option, names in options.items():
        for name in (name for name in names if name not in known):
            raise UserError(f"{prefix}{option}={name} is not possible. Choose among {', '.join(known)}.")


def keep_earlier_scores(folder: Path) -> None:
    """Rename the folder's metrics.json and pairs.csv to the first free metrics-N.json and pairs-N.csv."""
    if (folder / METRICS_NAME).exists():
        set_aside(folder / METRICS_NAME, folder / PAIRS_NAME)


def _mean(values: Sequence[float]) -> float:
    return math.nan if np.isnan(values).all() else float(np.nanmean(values))


def _interval(values: Sequence[float]) -> tuple[float, float] | None:
    """Student's 95 % interval of the mean."""
    count = int((~np.isnan(values)).sum())
    if count < 2:
        return None
    margin = float(stdtrit(count - 1, 0.975) * np.nanstd(values, ddof=1) / count**0.5)
    return _mean(values) - margin, _mean(values) + margin
