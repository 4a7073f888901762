"""Makes users' text fit to show: it stays text in spreadsheets, LaTeX, Markdown and terminals, and loses its paths."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

_FOLDERS = re.compile(
    r"""(?<![^\s=("'\[,`]) (?:~|\.\.?)?/  # a path begins a word or a value
    (?: [^/\s]+  # each folder may have a few more words, which neither follow a clause nor begin another path
        (?: (?<![:.])[ ] (?!\S*[.~]/) [^/\s]+ ){0,5} (?<![=("'\[`])/ )*
    (?=[^/\s])""",
    re.VERBOSE,
)
_FORMULA = ("=", "+", "-", "@")
_LATEX = {x: f"\\{x}" for x in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end, [ and * would be read as its options
    "*": "{*}",
    "×": r"$\times$",
    "±": r"$\pm$",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
}
for _letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ":  # an ablation's name has them, and pdflatex only in formulas
    _name = unicodedata.name(_letter).split()[-1].replace("LAMDA", "LAMBDA")
    _LATEX[_letter] = f"$\\{_name.title() if _letter.isupper() else _name.lower()}$"


def printable(text: str) -> str:
    """The text with control characters, and bytes of a file name that are no text, spelled out."""
    return "".join(x if x.isprintable() else ascii(x)[1:-1] for x in text)


def without_paths(text: object) -> str:
    """A message for others to read, in which each local path is cut down to its last name."""
    return _FOLDERS.sub("", str(text))


def names_only(options: Any) -> Any:
    """Nested options for others to read, in which each local path is cut down to its last name."""
    if isinstance(options, dict):
        return {name: names_only(value) for name, value in options.items()}
    if isinstance(options, list | tuple):
        return type(options)(map(names_only, options))
    is_path = isinstance(options, Path) or (isinstance(options, str) and options.startswith(("/", "~/", "../")))
    return Path(options).name if is_path else options


def as_latex(text: str) -> str:
    return "".join(_LATEX.get(x, x) for x in printable(text))


def as_markdown(text: str) -> str:
    """Text for the middle of a line of Markdown, in which nothing starts a link, a tag, emphasis or a cell."""
    return re.sub(r"([\\`*_\[\]<>|&$~#!@]|:(?=\S)|(?<=www)\.)", r"\\\1", printable(text))


def as_csv(rows: Iterable[Sequence[str | float | None]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front. Numbers are left alone."""

    def cell(value: str | float | None) -> str | float | None:
        if not isinstance(value, str):
            return value
        return "'" * value.lstrip().startswith(_FORMULA) + printable(value)

    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(map(cell, row) for row in rows)
    return text.getvalue()


def from_csv(cell: str) -> str:
    """A cell's text without the apostrophe that `as_csv` puts before a would-be formula."""
    return cell[1:] if cell.startswith("'") and cell[1:].lstrip().startswith(_FORMULA) else cell


def as_columns(rows: Sequence[Sequence[str]]) -> str:
    """Rows as a table for a terminal: the first column to the left, the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells
    )
