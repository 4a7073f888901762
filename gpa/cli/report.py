"""`gpa report`."""

import argparse
import logging
import math
import os
import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import torch

from gpa.cli.arguments import add_allow_option
from gpa.cli.evaluate import check_overrides, evaluate_run
from gpa.devices import choose_device
from gpa.errors import UserError
from gpa.evaluation.attention_memory import attention_memory
from gpa.models import Architecture, AttentionPlan
from gpa.plain_text import as_columns, printable
from gpa.plugins import refuse_unallowed
from gpa.report.page import report_folder, write_report
from gpa.report.runs import collect
from gpa.report.tables import Memory, Table, make_tables

_log = logging.getLogger(__name__)


def main() -> None:
    parser = argparse.ArgumentParser("gpa report", description="Finished runs without test scores are evaluated first.")
    parser.add_argument("runs", nargs="+", metavar="[NAME=]RUN", help="a run, a sweep, or gpa evaluate's folder")
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--evaluate",
        nargs="*",
        metavar="OPTION",
        help="evaluate every run afresh, with these options of gpa evaluate, such as protocol=standard",
    )
    parser.add_argument("--metrics", nargs="+", metavar="NAME", help="the scores to show, in this order (all)")
    parser.add_argument(
        "--pairs", nargs="+", default=[], metavar="PAIR", help="for the figure: SOURCE_2_TARGET, or a number from 1"
    )
    parser.add_argument(
        "--compare",
        nargs=2,
        action="append",
        default=[],
        metavar=("A", "B"),
        help="the paired differences A − B of two rows or folders; repeat for more (each row − the first)",
    )
    parser.add_argument("--device", default="auto", help="where the attention's memory is measured")
    add_allow_option(parser)
    arguments = parser.parse_args()
    overrides, device = arguments.evaluate or [], choose_device(arguments.device)
    check_overrides(overrides)
    outputs = report_folder(arguments.out)
    evaluate = partial(evaluate_run, overrides=overrides, allow=arguments.allow)
    named = dict(map(_path_and_name, arguments.runs))
    results, failures = collect(named, evaluate, again=arguments.evaluate is not None)
    tables = make_tables(results, _memory(device, arguments.allow), arguments.metrics)
    _refuse_absent(arguments.metrics or (), tables)
    page = write_report(tables, failures, outputs, arguments.pairs, arguments.compare)
    for table in tables:
        numbered = [f"{x.name} is {x.results[0].folder}" for x in table.methods if "#" in x.name]
        notes = map(printable, [*table.overlap_notes, *numbered])
        print(printable(table.title), as_columns(table.cells()), *notes, "", sep="\n")
    for folder, reason in failures.items():
        print(printable(f"Left out {folder}: {reason}"))
    print(f"Report: {page}")
    sys.exit(int(not results))


def _path_and_name(text: str) -> tuple[Path, str]:
    """RUN or NAME=RUN. Both may hold =, as a sweep's folders do, so the first split that is a folder wins."""
    splits = ((Path(text[n + 1 :]).expanduser(), text[:n]) for n, mark in enumerate(text[:-1]) if mark == "=")
    return next((x for x in [(Path(text), ""), *splits] if os.path.isdir(x[0])), (Path(text), ""))  # noqa: PTH112


def _memory(device: torch.device, allow: Sequence[str]) -> Memory:
    """Measures each attention once. A user's class is built only if it is allowed."""
    known: dict[str, float] = {}

    def measure(architecture: Architecture, attention: AttentionPlan) -> float:
        if (key := repr((architecture, attention))) not in known:
            try:
                refuse_unallowed(asdict(attention), allow, attention.label(architecture))
                known[key] = attention_memory(architecture, attention, device)
            except UserError as error:
                _log.warning("warning: the attention's memory is left out. %s", printable(str(error)))
                known[key] = math.nan
        return known[key]

    return measure


def _refuse_absent(metrics: Sequence[str], tables: Sequence[Table]) -> None:
    for name in metrics if tables else ():
        if not any(name in table.metrics for table in tables):
            scored = dict.fromkeys(x for table in tables for x in replace(table, chosen=None).metrics)
            raise UserError(
                f"--metrics {name}: no result has that score. Choose among {', '.join(scored)}, or compute it with "
                f"--evaluate 'metrics=[{','.join(metrics)}]'."
            )
