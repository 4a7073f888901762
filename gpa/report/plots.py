"""The paper's two plots: attention memory against loss, and the effect of κ. Bars are standard deviations over runs."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from gpa.plain_text import printable
from gpa.report.figure import STYLE, file_of
from gpa.report.row_names import experiment_of
from gpa.report.tables import Row, Table
from gpa.report.vocabulary import COLUMNS, MEMORY

_MARKERS, _FORMATS = "os^DXPv", ("pdf", "svg", "png")
_MEMORY_LABEL = "Attention memory, MB"


def make_plots(table: Table) -> dict[str, bytes]:
    """The table's plots as PDF, SVG and PNG files, by name. A plot that would have one point is left out."""
    rows = [row for row in table.methods if row.settings and MEMORY in row.values]
    with matplotlib.rc_context(STYLE):
        figures = {"memory": _memory_plot(rows), "kappa": _kappa_plot(rows)}
        return {f"{name}.{x}": file_of(plot, x, 300) for name, plot in figures.items() if plot for x in _FORMATS}


def _metric(rows: Sequence[Row], *preferred: str) -> str | None:
    return next((name for name in preferred if all(name in row.values for row in rows)), None)


def _memory_plot(rows: Sequence[Row]) -> Figure | None:
    if len(rows) < 2 or not (metric := _metric(rows, "test_loss", "lpips", "resnet_distance", "l1")):
        return None
    figure = Figure(figsize=(6.5, 3.4), layout="constrained")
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
    figure = Figure(figsize=(6.5, 2.8), layout="constrained")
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
