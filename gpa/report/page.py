"""Writes a report's folder: one page that needs no other file, and each table, figure and plot on its own."""

import base64
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from PIL import Image

from gpa.errors import UserError
from gpa.evaluation.pictures import Tiles
from gpa.output_folder import OutputFolder, refuse_card_folder
from gpa.plain_text import as_latex
from gpa.report import differences
from gpa.report.figure import choose_pairs, comparison_figure, side_by_side
from gpa.report.plots import make_plots
from gpa.report.tables import Row, Table
from gpa.report.templating import template

_FILE_NAME = re.compile(r"index\.html|report\.tex|(table|controls|differences|figure|memory|kappa)-\d+\.\w{3}")


@dataclass(frozen=True)
class Request:
    """The command's options of these names."""

    pairs: Sequence[str]
    compare: Sequence[Sequence[str]]
    allow: Sequence[str]
    device: str  # as a caption names it


def report_folder(out: Path) -> OutputFolder:
    """The folder, if all that a report could replace there, or be mistaken for, is an earlier report's."""
    refuse_card_folder(out)
    outputs = OutputFolder(out, "report")
    outputs.check(*outputs.earlier(), *(path for path in out.glob("*") if _FILE_NAME.fullmatch(path.name)))
    return outputs


def write_report(tables: Sequence[Table], failures: Mapping[Path, str], outputs: OutputFolder, asked: Request) -> Path:
    """Returns the page."""
    rows, pairs = differences.choose_comparisons(tables, asked.compare), choose_pairs(tables, asked.pairs)
    sections = [_Section(n + 1, table, rows[n], pairs[n], asked) for n, table in enumerate(tables)]
    files = {name: content for section in sections for name, content in section.files.items()}
    if sections:
        files["report.tex"] = template("tables.tex.jinja", as_latex).render(section=None, sections=sections)
    page = template("page.html", address=_address)
    files["index.html"] = page.render(sections=sections, failures=failures, device=asked.device)
    outputs.clear()
    for name, content in files.items():
        outputs.write(outputs.folder / name, content)
    return outputs.folder / "index.html"


class _Section:
    """One table's part of the report. `files` are those beside the page; `gaps` say why a part is absent."""

    def __init__(self, number: int, table: Table, rows: list[tuple[Row, Row]], pairs: list[str], asked: Request):
        self.number, self.table, self.leads, self.gaps = number, table, differences.leads(table), list[str]()
        self.comparisons, self.pictures = list[differences.Comparison](), list[list[Tiles]]()
        for method, reference in rows:
            with self._part("Paired differences", bool(asked.compare)):
                if (comparison := differences.compare(method, reference, table.metrics)).differences:
                    self.comparisons.append(comparison)
        with self._part("The pictures", bool(pairs)):
            self.pictures = side_by_side(table, pairs, asked.allow)

        files: dict[str, str | bytes] = {"table.csv": table.as_csv()}
        latex = template("tables.tex.jinja", as_latex)
        for part in ["table", "controls"] + ["differences"] * bool(self.comparisons):
            files[f"{part}.tex"] = latex.render(section=self, table=table, part=part, device=asked.device)
        if self.comparisons:
            files["differences.csv"] = differences.differences_as_csv(self.comparisons)
        if self.pictures:
            files |= comparison_figure([row.name for row in table.methods], self.pictures)
        self.files = {name.replace(".", f"-{number}."): x for name, x in (files | make_plots(table)).items()}

    @contextmanager
    def _part(self, subject: str, asked: bool) -> Iterator[None]:
        """A part that the user asked for has to succeed. One that comes by default may be absent, with the reason."""
        try:
            yield
        except UserError as error:
            if asked:
                raise
            self.gaps.append(f"{subject} are left out. {error}")


def _address(picture: Image.Image | bytes) -> str:
    """An image, or the content of an SVG file, as an address that holds it."""
    if isinstance(picture, bytes):
        return f"data:image/svg+xml;base64,{base64.b64encode(picture).decode()}"
    picture.save(file := io.BytesIO(), "JPEG", quality=95, subsampling=0)
    return f"data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"
