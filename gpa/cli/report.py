"""`gpa report`."""

import argparse
import sys
from functools import cache, partial
from pathlib import Path

from gpa.cli.console import console
from gpa.cli.evaluate import check_overrides, evaluate_run
from gpa.devices import choose_device
from gpa.evaluation.attention_memory import attention_memory
from gpa.plain_text import as_columns, printable
from gpa.report.page import write_report
from gpa.report.runs import collect
from gpa.report.tables import make_tables


def main() -> None:
    parser = argparse.ArgumentParser("gpa report", description="Finished runs without test scores are evaluated first.")
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN", help="a run, a sweep, or gpa evaluate's folder")
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--evaluate",
        nargs="*",
        metavar="OPTION",
        help="evaluate every run afresh, with these options of gpa evaluate, such as protocol=standard",
    )
    parser.add_argument("--device", default="auto", help="where the attention's memory is measured")
    arguments = parser.parse_args()
    with console():
        overrides, device = arguments.evaluate or [], choose_device(arguments.device)
        check_overrides(overrides)
        evaluate = partial(evaluate_run, overrides=overrides)
        results, failures = collect(arguments.runs, evaluate, again=arguments.evaluate is not None)
        tables = make_tables(results, cache(partial(attention_memory, device=device)))
        page = write_report(tables, failures, arguments.out)
        for table in tables:
            print(f"{printable(table.title)}\n{as_columns(table.cells())}\n")
        for failure in failures:
            print(printable(f"Left out {failure.folder}: {failure.reason}"))
        print(f"Report: {page}")
        sys.exit(int(not results))
