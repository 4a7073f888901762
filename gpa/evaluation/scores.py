"""The results of an evaluation, as metrics.json, as a table and as a row for each pair."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from gpa.evaluation.metrics import METRIC_NAMES
from gpa.plain_text import as_columns, as_csv, printable

METRICS_NAME = "metrics.json"
METRICS_VERSION = 1
MODEL_ROW = "model"
_NAMED = 5


@dataclass
class Scores:
    """`on_pairs` and `on_sets` go by row, then by metric. A pair to which a metric does not apply has NaN."""

    protocol: dict[str, Any]
    split: str = "test"
    task: str = "pairs"
    pairs: list[tuple[str, str]] = field(default_factory=list)
    on_pairs: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    on_sets: dict[str, dict[str, float]] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)
    missing: list[dict[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def rows(self) -> dict[str, dict[str, float]]:
        means = {row: {name: _mean(x) for name, x in values.items()} for row, values in self.on_pairs.items()}
        merged = {row: means.get(row, {}) | self.on_sets.get(row, {}) for row in means | self.on_sets}
        return {
            row: {name: values[name] for name in METRIC_NAMES if not math.isnan(values.get(name, math.nan))}
            for row, values in merged.items()
        }

    @property
    def intervals(self) -> dict[str, dict[str, tuple[float, float]]]:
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
            **dict.fromkeys(METRIC_NAMES),
            **baselines.pop(MODEL_ROW),
            "unavailable": self.unavailable,
            "baselines": baselines,
            "intervals": self.intervals,
            "warnings": self.warnings,
            "missing": self.missing,
        }

    def as_table(self) -> str:
        """A line for each metric, and a column for each row of results."""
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

    def as_pairs_csv(self) -> str:
        columns = self.on_pairs.get(MODEL_ROW, {})
        rows = (
            [*pair, *(None if math.isnan(x[n]) else x[n] for x in columns.values())]
            for n, pair in enumerate(self.pairs)
        )
        return as_csv([["source", "target", *columns], *rows])


def _mean(values: Sequence[float]) -> float:
    return math.nan if np.isnan(values).all() else float(np.nanmean(values))


def _interval(values: Sequence[float]) -> tuple[float, float] | None:
    """Student's 95 % interval of the mean."""
    count = int((~np.isnan(values)).sum())
    if count < 2:
        return None
    margin = float(stdtrit(count - 1, 0.975) * np.nanstd(values, ddof=1) / count**0.5)
    return _mean(values) - margin, _mean(values) + margin
