"""Writes a report's folder: one page that needs no other file, and each table and plot on its own."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path

from jinja2 import Environment, PackageLoader

from gpa.data.images import read_image
from gpa.errors import UserError
from gpa.evaluation.pictures import EXAMPLES_NAME
from gpa.report.plots import make_plots
from gpa.report.runs import Failure
from gpa.report.tables import Table
from gpa.storage import replacing, write_text

_EXAMPLES = 4


def write_report(tables: Sequence[Table], failures: Sequence[Failure], out: Path) -> Path:
    sections = []
    for number, table in enumerate(tables, 1):
        write_text(out / f"table-{number}.csv", table.as_csv())
        write_text(out / f"table-{number}.tex", table.as_latex())
        plots = make_plots(table)
        for name, png in plots.items():
            with replacing(out / f"{name}-{number}.png") as scratch:
                scratch.write_bytes(png)
        results = [result for row in table.rows for result in row.results]
        notes = [note for result in results for note in result.evaluation.warnings]
        notes += [
            f"{x.folder}: {len(x.evaluation.missing)} pairs had no output." for x in results if x.evaluation.missing
        ]
        addresses = {name: _address(png, "png") for name, png in plots.items()}
        sections.append({"table": table, "plots": addresses, "notes": dict.fromkeys(notes), "strips": _strips(table)})
    template = Environment(loader=PackageLoader("gpa.report", ""), autoescape=True).get_template("page.html")
    write_text(out / "index.html", template.render(sections=sections, failures=failures))
    return out / "index.html"


def _strips(table: Table) -> list[list[tuple[str, str, str]]]:
    """For a few pairs, columns of a title, a picture and the one below it. Each row shows its first run."""
    shown = [(row.name, row.results[0].folder) for row in table.rows if row.results]
    strips = []
    for n in range(0, table.about.examples, max(1, table.about.examples // _EXAMPLES)):
        columns = [("source", shown[0][1], "source", ""), ("truth", shown[0][1], "truth", "pose")]
        columns += [(name, folder, "output", "error") for name, folder in shown]
        strips.append(
            [(title, _tile(folder, n, top), _tile(folder, n, below)) for title, folder, top, below in columns]
        )
    return strips


def _tile(folder: Path, number: int, name: str) -> str:
    try:
        image = read_image(folder / EXAMPLES_NAME / f"{number}-{name}.png")
    except UserError:
        return ""
    image.save(file := io.BytesIO(), "JPEG", quality=95, subsampling=0)
    return _address(file.getvalue(), "jpeg")


def _address(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
