"""Scores outputs beside two baselines that need no model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from PIL import Image

from gpa.data.canvas import WHITE, Placement
from gpa.data.photos import Pair
from gpa.evaluation.metrics import METRIC_NAMES, Metric
from gpa.evaluation.protocols import Protocol

METRICS_NAME = "metrics.json"
METRICS_VERSION = 1
_ROWS = ("model", "copy_source", "blank")


@dataclass(frozen=True)
class Scores:
    pairs: int
    protocol: Protocol
    rows: Mapping[str, Mapping[str, float]]
    task: str = "pairs"
    unavailable: Mapping[str, str] = field(default_factory=dict)

    def as_json(self, **about: Any) -> dict[str, Any]:
        """The content of metrics.json. A metric that was not computed is null."""
        return {
            "format_version": METRICS_VERSION,
            **about,
            "task": self.task,
            "pairs": self.pairs,
            "protocol": self.protocol.describe(),
            **dict.fromkeys(METRIC_NAMES),
            **self.rows["model"],
            "unavailable": self.unavailable,
            "baselines": {row: values for row, values in self.rows.items() if row != "model"},
        }

    def as_table(self) -> str:
        widths = {name: max(10, len(name) + 2) for name in self.rows["model"]}
        lines = [f"{self.pairs} pairs, task {self.task}, protocol {self.protocol.name}"]
        lines.append(" " * 12 + "".join(f"{name:>{widths[name]}}" for name in self.rows["model"]))
        lines += [
            f"{row:<12}" + "".join(f"{x:>{widths[name]}.4f}" for name, x in values.items())
            for row, values in self.rows.items()
        ]
        return "\n".join(lines + [f"No {name}: {reason}" for name, reason in self.unavailable.items()])


@torch.no_grad()
def score(
    pairs: Sequence[Pair], outputs: Iterable[Image.Image], protocol: Protocol, metrics: Mapping[str, Metric]
) -> Scores:
    """`outputs` has one image for each pair, in the frame and size of the target's file."""
    seen: set[str] = set()
    for pair, output in zip(pairs, outputs, strict=True):
        source, target = pair.source.image(), pair.target.image()
        framing = pair.target.framing
        truth, real_source = protocol.view(target, framing), protocol.view(source, pair.source.framing)
        copy = source if source.size == target.size else Placement.fit(source.size, target.size).image(source)
        views = [protocol.view(image, framing) for image in (output, copy, Image.new("RGB", target.size, WHITE))]
        reals = {pair.source.stem: real_source, pair.target.stem: truth}
        for metric in metrics.values():
            for row, view in zip(_ROWS, views, strict=True):
                metric.add(row, view, truth)
            for stem, view in reals.items():
                if stem not in seen:
                    metric.add_real(view)
        seen.update(reals)
    rows = {row: {name: metric.result(row) for name, metric in metrics.items()} for row in _ROWS}
    return Scores(len(pairs), protocol, rows)
