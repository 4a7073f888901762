"""Writes a report's folder: one page that needs no other file, and each table, figure and plot on its own."""

import base64
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

from gpa.errors import UserError
from gpa.evaluation.pictures import Tiles
from gpa.output_folder import OutputFolder, refuse_card_folder
from gpa.plain_text import without_paths
from gpa.report import differences, notes
from gpa.report.figure import choose_pairs, comparison_figure, side_by_side
from gpa.report.plots import make_plots
from gpa.report.tables import Row, Table, rounded
from gpa.report.vocabulary import COSTS

_FILE_NAME = re.compile(r"index\.html|(table|differences|figure|memory|kappa)-\d+\.(csv|tex|png|pdf)")
_COLUMNS_AT_ONCE = 8  # what fits beside the names at 1280 px


def report_folder(out: Path) -> OutputFolder:
    """The folder, if all that a report could replace there, or be mistaken for, is an earlier report's."""
    refuse_card_folder(out)
    outputs = OutputFolder(out, "report")
    outputs.check(*outputs.earlier(), *(path for path in out.glob("*") if _FILE_NAME.fullmatch(path.name)))
    return outputs


def write_report(
    tables: Sequence[Table],
    failures: Mapping[Path, str],
    outputs: OutputFolder,
    pairs: Sequence[str],
    comparisons: Sequence[Sequence[str]],
) -> Path:
    """Returns the page. `pairs` are those for the figures, and `comparisons` the methods for paired differences."""
    chosen = zip(tables, differences.choose_comparisons(tables, comparisons), choose_pairs(tables, pairs), strict=True)
    sections = [_Section(number, *parts, bool(comparisons)) for number, parts in enumerate(chosen, 1)]
    templates = Environment(loader=PackageLoader("gpa.report", ""), autoescape=True, undefined=StrictUndefined)
    templates.filters |= {"rounded": rounded, "address": _address, "parts": _even_parts, "without_paths": without_paths}
    templates.globals |= {"notes": notes, "differences": differences, "costs": COSTS}
    page = templates.get_template("page.html").render(sections=sections, failures=failures)
    outputs.clear()
    for name, content in (item for section in sections for item in section.files.items()):
        outputs.write(outputs.folder / name, content)
    outputs.write(outputs.folder / "index.html", page)
    return outputs.folder / "index.html"


class _Section:
    """One table's part of the page. `files` are those beside the page; `gaps` say why a part is absent."""

    def __init__(self, number: int, table: Table, rows: list[tuple[Row, Row]], pairs: list[str], asked: bool) -> None:
        self.table, self.plots, self.gaps = table, make_plots(table), list[str]()
        self.comparisons, self.pictures = list[differences.Comparison](), list[list[Tiles]]()
        for method, reference in rows:
            with self._part("Paired differences", asked):
                if (comparison := differences.compare(table, method, reference)).differences:
                    self.comparisons.append(comparison)
        with self._part("The pictures", bool(pairs)):
            self.pictures = side_by_side(table, pairs)

        files: dict[str, str | bytes] = {"table.csv": table.as_csv(), "table.tex": table.as_latex()}
        if self.comparisons:
            files["differences.csv"] = differences.differences_as_csv(table, self.comparisons)
            files["differences.tex"] = differences.differences_as_latex(table, self.comparisons)
        if self.pictures:
            files |= comparison_figure([row.name for row in table.methods], self.pictures)
        self.files = {name.replace(".", f"-{number}."): content for name, content in (files | self.plots).items()}

    @contextmanager
    def _part(self, subject: str, asked: bool) -> Iterator[None]:
        """A part that the user asked for has to succeed. One that comes by default may be absent, with the reason."""
        try:
            yield
        except UserError as error:
            if asked:
                raise
            self.gaps.append(f"{subject} are left out. {error}")


def _even_parts(columns: Sequence[str]) -> list[Sequence[str]]:
    """The columns, divided evenly among the fewest tables that fit the page."""
    count = -(-len(columns) // _COLUMNS_AT_ONCE)
    return [columns[n * len(columns) // count : (n + 1) * len(columns) // count] for n in range(count)]


def _address(picture: Image.Image | bytes) -> str:
    """An image, or the content of a PNG file, as an address that holds it."""
    if isinstance(picture, bytes):
        return f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    picture.save(file := io.BytesIO(), "JPEG", quality=95, subsampling=0)
    return f"data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"
