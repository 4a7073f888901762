"""Reads the figures that other papers report, from a user's CSV file, as a table's cited rows."""

import re
from collections.abc import Mapping
from pathlib import Path

from gpa.data.tables import column_name, find_header, read_lines, split_cells
from gpa.errors import UserError
from gpa.evaluation.metrics import Metric
from gpa.report.tables import Citation, Row

_TEXTS = {"method": "method", "model": "method", "source": "source", "cite": "cite", "protocol": "protocol"}
_NUMBER = re.compile(r"-?\d*\.?\d+( ± \d*\.?\d+)?", re.ASCII)


def read_published(path: Path, columns: Mapping[str, Metric]) -> list[Row]:
    """A row for each line. A heading is the name or the label of one of the `columns`; figures keep their digits."""
    if not (header := find_header(lines := read_lines(path), ["method"], ["model"])):
        raise UserError(f"{path}: it has no column called method. Begin it with a line such as method,ssim,fid,source.")
    known = {column_name(x): name for name, about in columns.items() for x in (about.label, name)} | _TEXTS
    for heading in sorted(set(header.columns) - {*known, ""}):
        raise UserError(f"{path}: {heading} is no known column. Use source, cite, protocol, {', '.join(columns)}.")
    names, rows = [known.get(heading, "") for heading in header.columns], []
    for number, line in lines:
        cells, place = [cell.strip() for cell in split_cells(line, header.delimiters)], f"{path}, line {number}"
        given = {name: x for name, x in zip(names, cells, strict=False) if x.strip("-–—") and x.lower() != "n/a"}
        if given and ("" in given or any(cells[len(names) :]) or "method" not in given or len(given) < 2):
            raise UserError(
                f"{place}: it needs a method with figures, and a heading for each cell. Quote a cell with a comma."
            )
        if not re.fullmatch(r"[\w:./+-]*", given.get("cite", ""), re.ASCII):
            raise UserError(f"{place}: cite={given['cite']} is no BibTeX key. Put other text under source.")
        figures = {name: _figure(x, f"{place}: {name}") for name, x in given.items() if name in columns}
        citation = Citation(figures, *(given.get(name, "") for name in ("source", "cite", "protocol")))
        values = {name: [float(text.split()[0])] for name, text in figures.items()}
        rows += [Row(given["method"], values, citation=citation)] if given else []
    if not rows:
        raise UserError(f"{path}: it has no rows. Add a line for each published method.")
    return rows


def _figure(cell: str, subject: str) -> str:
    if re.search(r"(?<![\d.,])[1-9]\d{0,2},\d{3}(?![\d.,])", cell):
        raise UserError(f"{subject} is {cell}, whose comma may mark thousands or decimals. Drop it, or write a point.")
    if not _NUMBER.fullmatch(text := re.sub(r"\s*±\s*", " ± ", cell).replace(",", ".").replace("−", "-")):
        raise UserError(f"{subject} is {cell}, which is no number. Write 0.767 or 0.767 ± 0.002, or leave it out.")
    return text
