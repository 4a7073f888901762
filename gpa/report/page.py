"""Writes a report's folder: one page that needs no other file, and each table, figure and plot on its own."""

import base64
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

from gpa.errors import UserError
from gpa.evaluation.pictures import Tiles
from gpa.output_folder import OutputFolder, refuse_card_folder
from gpa.plain_text import without_paths
from gpa.report import notes
from gpa.report.differences import (
    ENOUGH_OUTFITS,
    RESAMPLES,
    Comparison,
    choose_comparisons,
    compare,
    differences_as_csv,
    differences_as_latex,
)
from gpa.report.figure import choose_pairs, comparison_figure, side_by_side
from gpa.report.plots import make_plots
from gpa.report.runs import Failure
from gpa.report.tables import Row, Table, rounded
from gpa.report.vocabulary import COSTS

_FILE_NAME = re.compile(r"index\.html|(table|differences|figure|memory|kappa)-\d+\.(csv|tex|png|pdf)")
_COLUMNS_AT_ONCE = 8  # what fits beside the names at 1280 px


@dataclass
class _Section:
    """One table's part of the page. `files` are those beside the page; `gaps` say why a part is absent."""

    table: Table
    comparisons: list[Comparison] = field(default_factory=list)
    pictures: list[list[Tiles]] = field(default_factory=list)
    plots: dict[str, bytes] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    gaps: list[str] = field(default_factory=list)


def report_folder(out: Path) -> OutputFolder:
    """The folder, if all that a report could replace there, or be mistaken for, is an earlier report's."""
    refuse_card_folder(out)
    outputs = OutputFolder(out, "report")
    outputs.check(*outputs.earlier(), *(path for path in out.glob("*") if _FILE_NAME.fullmatch(path.name)))
    return outputs


def write_report(
    tables: Sequence[Table],
    failures: Sequence[Failure],
    outputs: OutputFolder,
    pairs: Sequence[str],
    comparisons: Sequence[Sequence[str]],
) -> Path:
    """Returns the page. `pairs` are those for the figures, and `comparisons` the methods for paired differences."""
    chosen = zip(tables, choose_comparisons(tables, comparisons), choose_pairs(tables, pairs), strict=True)
    sections = [_section(number, *parts, bool(comparisons)) for number, parts in enumerate(chosen, 1)]
    templates = Environment(loader=PackageLoader("gpa.report", ""), autoescape=True, undefined=StrictUndefined)
    templates.filters |= {"rounded": rounded, "png": _png_address, "jpeg": _jpeg_address, "parts": _even_parts}
    templates.filters["without_paths"] = without_paths
    constants = {"notes": notes, "costs": COSTS, "resamples": RESAMPLES, "enough_outfits": ENOUGH_OUTFITS}
    page = templates.get_template("page.html").render(sections=sections, failures=failures, **constants)
    outputs.clear()
    for name, content in (item for section in sections for item in section.files.items()):
        outputs.write(outputs.folder / name, content)
    outputs.write(outputs.folder / "index.html", page)
    return outputs.folder / "index.html"


def _section(number: int, table: Table, rows: list[tuple[Row, Row]], pairs: list[str], rows_asked: bool) -> _Section:
    """A part that the user asked for has to succeed. One that comes by default may be absent, with the reason."""
    section = _Section(table, plots=make_plots(table))
    for method, reference in rows:
        try:
            if (comparison := compare(table, method, reference)).differences:
                section.comparisons.append(comparison)
        except UserError as error:
            if rows_asked:
                raise
            section.gaps.append(f"Paired differences are left out. {error}")
    try:
        section.pictures = side_by_side(table, pairs)
    except UserError as error:
        if pairs:
            raise
        section.gaps.append(f"The pictures are left out. {error}")

    texts = {f"table-{number}.csv": table.as_csv(), f"table-{number}.tex": table.as_latex()}
    if section.comparisons:
        texts[f"differences-{number}.csv"] = differences_as_csv(table, section.comparisons)
        texts[f"differences-{number}.tex"] = differences_as_latex(table, section.comparisons)
    section.files = {name: text.encode() for name, text in texts.items()}
    if section.pictures:
        figure = comparison_figure([row.name for row in table.methods], section.pictures)
        section.files |= {f"figure-{number}.{suffix}": content for suffix, content in figure.items()}
    section.files |= {f"{name}-{number}.png": png for name, png in section.plots.items()}
    return section


def _even_parts(columns: Sequence[str]) -> list[Sequence[str]]:
    """The columns, divided evenly among the fewest tables that fit the page."""
    count = -(-len(columns) // _COLUMNS_AT_ONCE)
    return [columns[n * len(columns) // count : (n + 1) * len(columns) // count] for n in range(count)]


def _jpeg_address(image: Image.Image) -> str:
    image.save(file := io.BytesIO(), "JPEG", quality=95, subsampling=0)
    return f"data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"


def _png_address(content: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(content).decode()}"
