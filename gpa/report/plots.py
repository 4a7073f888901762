"""The paper's two plots: attention memory against loss, and the effect of κ. Bars are standard deviations over runs."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from gpa.plain_text import printable
from gpa.report.figure import file_of
from gpa.report.row_names import experiment_of
from gpa.report.tables import Row, Table
from gpa.report.vocabulary import COLUMNS, MEMORY

_MARKERS = "os^DXPv"
_MEMORY_LABEL = "memory of the attention layers, MB"


def make_plots(table: Table) -> dict[str, bytes]:
    """The table's plots as PNG files, by name. A plot that would have one point is left out."""
    rows = [row for row in table.rows if row.settings and MEMORY in row.values]
    with matplotlib.rc_context({"text.parse_math": False}):  # a $ in a name is a $
        figures = {"memory": _memory_plot(rows), "kappa": _kappa_plot(rows)}
        return {f"{name}.png": file_of(figure, "png", dpi=100) for name, figure in figures.items() if figure}


def _metric(rows: Sequence[Row], *preferred: str) -> str | None:
    return next((name for name in preferred if all(name in row.values for row in rows)), None)


def _memory_plot(rows: Sequence[Row]) -> Figure | None:
    if len(rows) < 2 or not (metric := _metric(rows, "test_loss", "lpips", "resnet_distance", "l1")):
        return None
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for number, row in enumerate(rows):
        style = {"marker": _MARKERS[number % len(_MARKERS)], "color": f"C{number % 10}", "linestyle": ""}
        point = row.values[MEMORY][0], row.mean(metric) or 0
        axes.errorbar(*point, row.spread(metric), capsize=3, **style)  # type: ignore[arg-type]
    axes.set(xlabel=_MEMORY_LABEL, ylabel=f"{COLUMNS[metric].label} (lower is better)")
    axes.grid(alpha=0.3)
    handles: list[Any] = axes.containers  # named apart, since a label that starts with _ would be dropped
    figure.legend(handles, [printable(row.name)[:48] for row in rows], loc="outside right center", frameon=False)
    return figure


def _kappa_plot(rows: Sequence[Row]) -> Figure | None:
    """A line for each set of GPA rows that differ in κ alone."""
    families: dict[str, dict[int, Row]] = defaultdict(dict)
    for row in rows:
        if row.settings and row.settings.attention.kind == "gpa":
            families[repr(experiment_of(row.settings) | {"attention.kappa": 0})][row.settings.attention.kappa] = row
    lines = [dict(sorted(family.items())) for family in families.values() if len(family) > 1]
    members = [row for line in lines for row in line.values()]
    if not lines or not (metric := _metric(members, "fid", "resnet_frechet", "test_loss", "l1")):
        return None
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, column in zip(figure.subplots(1, 2), (metric, MEMORY), strict=True):
        for line in lines:
            means = [x.mean(column) or 0 for x in line.values()]
            spreads = [x.spread(column) or 0 for x in line.values()]
            axes.errorbar(list(line), means, spreads, marker="o", capsize=3)
        axes.set(xlabel="κ", xticks=sorted({kappa for line in lines for kappa in line}))
        axes.set_ylabel(_MEMORY_LABEL if column == MEMORY else f"{COLUMNS[metric].label} (lower is better)")
        axes.grid(alpha=0.3)
    figure.axes[1].set_ylim(0, 1.15 * max(row.values[MEMORY][0] for row in members))
    return figure
