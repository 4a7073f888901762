"""Turns plain mappings, from Hydra or from a stored file, into checked dataclasses."""

from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar

from pydantic import ConfigDict, ValidationError, create_model

from gpa.errors import UserError

T = TypeVar("T")


def validate(kind: type[T], options: Mapping[str, Any]) -> T:
    """Build `kind`, or say which option is wrong and why."""
    # Standard dataclasses take these rules from the model that holds them.
    rules = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, protected_namespaces=())
    holder: Any = create_model("Holder", __config__=rules, options=(kind, ...))
    try:
        return holder(options=options).options
    except ValidationError as error:
        # One wrong value also fails each option that defaults to it.
        raise UserError("\n".join(_describe(problem, options) for problem in error.errors()[:3])) from None


def flatten(options: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every value under its dotted name."""
    for key, value in options.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def unknown_option(name: str, known: Iterable[str]) -> str:
    others = [other for other in known if other != name]
    close = [other for other in others if other.endswith(f".{name}")] or get_close_matches(name, others, n=1)
    return f"{name}: there is no such option. {f'Did you mean {close[0]}? ' if close else ''}--help lists them all."


def _describe(problem: Mapping[str, Any], options: Mapping[str, Any]) -> str:
    name = ".".join(part for part in problem["loc"][1:] if isinstance(part, str))
    if isinstance(cause := problem.get("ctx", {}).get("error"), UserError):
        return str(cause)
    if problem["type"] == "unexpected_keyword_argument":
        return unknown_option(name, dict(flatten(options)))
    if problem["type"] == "missing":
        return f"{name} is missing. Give it a value."
    value = "null" if problem["input"] is None else problem["input"]
    return f"{name}={value} is not possible. {problem['msg'].replace('Input', 'It', 1)}."
