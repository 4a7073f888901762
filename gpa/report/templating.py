"""The templates of the page, the LaTeX and the card, each with the escaping that keeps users' text text."""

import re
from collections.abc import Callable
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from gpa.plain_text import without_paths
from gpa.report.vocabulary import BASELINES, COLUMNS, COSTS


def rounded(value: float, column: str, sign: str = "") -> str:
    """A value with its column's decimals. `sign` is "+" to show that of a positive one too."""
    return f"{value:{sign}z.{COLUMNS[column].decimals if column in COLUMNS else 4}f}"


def template(name: str, escape: Callable[[str], str] = str, **filters: Callable[..., Any]) -> Template:
    """A template of this package, which passes each value through `escape` unless it is marked as safe."""
    templates = Environment(
        loader=PackageLoader("gpa.report", ""),
        extensions=["jinja2.ext.do"],
        undefined=StrictUndefined,
        trim_blocks=True,
        finalize=lambda value: value if hasattr(value, "__html__") else escape(str(value)),
        autoescape=name.endswith(".html"),
    )
    templates.filters |= {"rounded": rounded, "without_paths": without_paths, **filters}
    templates.tests["matching"] = lambda text, pattern: bool(re.search(pattern, text))
    return templates.get_template(name, globals={"columns": COLUMNS, "costs": COSTS, "baselines": BASELINES})
