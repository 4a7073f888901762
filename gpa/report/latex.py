"""Writes a report's tables for a paper, in booktabs' style."""

from collections.abc import Sequence

from gpa.evaluation.metrics import Metric
from gpa.plain_text import as_latex

Line = tuple[str, Sequence[str]]
"""A row's name as plain text, and its other cells in LaTeX."""


def booktabs(caption: str, header: Sequence[str], blocks: Sequence[Sequence[Line]], notes: Sequence[str]) -> str:
    """A tabular with a rule between its blocks. `header` is LaTeX; `notes` and `caption`, for a comment, are text."""
    lines = [rf"% \caption{{{as_latex(caption)}}}", r"% It needs \usepackage{booktabs}."]
    lines += [rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}", r"\toprule", " & ".join(header) + r" \\"]
    for block in filter(None, blocks):
        lines += [r"\midrule", *(" & ".join([as_latex(name), *cells]) + r" \\" for name, cells in block)]
    footer = [rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {as_latex(note)}}} \\" for note in notes]
    return "\n".join([*lines, r"\bottomrule", *footer, r"\end{tabular}", ""])


def arrow(metric: Metric) -> str:
    """A metric's name, with an arrow that points to the better side."""
    return as_latex(metric.label) + (r"\,$\uparrow$" if metric.higher_is_better else r"\,$\downarrow$")


def number(text: str, bold: bool = False) -> str:
    """A rounded number with a true minus sign, and its ± spread if it has one; or a dash for none."""
    mean, sign, spread = text.replace("-", "$-$").partition(" ± ")
    return (rf"\textbf{{{mean}}}" if bold else mean or "--") + r" $\pm$ " * bool(sign) + spread
