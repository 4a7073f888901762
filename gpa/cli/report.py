"""`gpa report`."""

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from gpa.cli.arguments import add_allow_option
from gpa.cli.evaluate import run_evaluator
from gpa.devices import choose_device
from gpa.errors import UserError
from gpa.plain_text import as_columns, printable
from gpa.report.costs import measure_costs
from gpa.report.page import Request, report_folder, write_report
from gpa.report.published import read_published
from gpa.report.runs import Result, collect
from gpa.report.tables import Table, extra_columns, make_tables
from gpa.report.vocabulary import COLUMNS

_log = logging.getLogger(__name__)


def main() -> None:
    parser = argparse.ArgumentParser("gpa report", description="Finished runs without test scores are evaluated first.")
    add = parser.add_argument
    add("runs", nargs="+", metavar="[NAME=]RUN", help="a run, a sweep, or gpa evaluate's folder")
    add("-o", "--out", type=Path, required=True, metavar="DIR")
    add("--evaluate", nargs="*", metavar="OPTION", help="score every run afresh, with these options of gpa evaluate")
    add("--metrics", nargs="+", metavar="NAME", help="the scores to show, in this order")
    add("--published", type=Path, metavar="TABLE.csv", help="rows to cite, under a header such as method,ssim,source")
    add("--pairs", nargs="+", default=[], metavar="PAIR", help="for the figure: SOURCE_2_TARGET, or a number from 1")
    add("--compare", nargs=2, action="append", default=[], metavar=("A", "B"), help="rows or folders, for A − B")
    add("--device", default="auto", help="where latency and the attention's memory are measured")
    add_allow_option(parser)
    arguments = parser.parse_args()
    evaluate, device = run_evaluator(arguments.evaluate or [], arguments.allow), choose_device(arguments.device)
    outputs = report_folder(arguments.out)
    named = dict(map(_path_and_name, arguments.runs))
    results, failures = collect(named, evaluate, again=arguments.evaluate is not None)
    cited = read_published(arguments.published, COLUMNS | extra_columns(results)) if arguments.published else []
    tables = make_tables(results, partial(_costs, device, arguments.allow), arguments.metrics, cited)
    if unused := [row.name for row in cited if not any(row in table.cited for table in tables)]:
        _log.warning("warning: no table has the protocol of the published %s.", printable(", ".join(unused)))
    _refuse_absent(arguments.metrics or (), tables)
    request = Request(arguments.pairs, arguments.compare, arguments.allow, _name_of(device))
    page = write_report(tables, failures, outputs, request)
    for table in tables:
        numbered = [f"{x.name} is {x.results[0].folder}" for x in table.methods if "#" in x.name]
        notes = map(printable, [*table.words.cautions, *numbered])
        print(printable(table.words.caption), as_columns(table.cells()), *notes, "", sep="\n")
    for folder, reason in failures.items():
        print(printable(f"Left out {folder}: {reason}"))
    print(f"Report: {page}")
    sys.exit(int(not results))


def _path_and_name(text: str) -> tuple[Path, str]:
    """RUN or NAME=RUN. Both may hold =, as a sweep's folders do, so the first split that is a folder wins."""
    splits = ((Path(text[n + 1 :]).expanduser(), text[:n]) for n, mark in enumerate(text[:-1]) if mark == "=")
    return next((x for x in [(Path(text), ""), *splits] if os.path.isdir(x[0])), (Path(text), ""))  # noqa: PTH112


def _name_of(device: torch.device) -> str:
    if device.type == "cpu":
        return f"{torch.get_num_threads()} CPU thread{'s' * (torch.get_num_threads() > 1)}"
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


def _costs(device: torch.device, allow: Sequence[str], result: Result) -> dict[str, float]:
    """The costs of the scored model, if it lies beside its scores. A user's class is built only if it is allowed."""
    about = result.evaluation
    try:
        if about.model and (model := result.folder / about.model).is_file():
            return measure_costs(model, about.protocol.get("sources", 1), device, allow)
    except UserError as error:
        _log.warning("warning: a model's costs are left out. %s", printable(str(error)))
    return {}


def _refuse_absent(metrics: Sequence[str], tables: Sequence[Table]) -> None:
    for name in metrics if tables else ():
        if not any(name in table.metrics for table in tables):
            scored = dict.fromkeys(x for table in tables for x in replace(table, chosen=None).metrics)
            raise UserError(
                f"--metrics {name}: no result has that score. Choose among {', '.join(scored)}, or compute it with "
                f"--evaluate 'metrics=[{','.join(metrics)}]'."
            )
