"""Turns plain mappings, from Hydra or from a stored file, into checked dataclasses."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar

from pydantic import ConfigDict, ValidationError, create_model

from gpa.errors import UserError

T = TypeVar("T")
_DOORS = {
    "attention.layer": "A layer of your own needs attention=custom.",
    "generator.network": "A generator of your own needs generator=custom.",
    "data.dataset": "A dataset of your own needs +data.dataset._target_=package.Class.",
    "data.maps": "A map needs a folder, and may have labels and swap.",
    "loss.terms": "A term needs a _target_ and a weight.",
    "loggers": "A logger needs a _target_.",
}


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


def differing(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """The dotted names of the options whose values differ. An absent one counts as null."""
    a, b = dict(flatten(first)), dict(flatten(second))
    return [name for name in a | b if a.get(name) != b.get(name)]


def overlay(
    base: Mapping[str, Any], top: Mapping[str, Any], names: Collection[str], prefix: str = ""
) -> dict[str, Any]:
    """Nested options as in `base`, except that those under the dotted `names` are as in `top`, or absent with it."""
    merged = {}
    for key in {**base, **top}:
        name = f"{prefix}{key}"
        if name not in names and isinstance(base.get(key), Mapping) and isinstance(top.get(key), Mapping):
            merged[key] = overlay(base[key], top[key], names, f"{name}.")
        elif key in (chosen := top if any(is_within(x, name) for x in names) else base):
            merged[key] = chosen[key]
    return merged


def is_within(name: str, section: str) -> bool:
    """Whether a dotted name is `section` itself, or an option below it."""
    return f"{name}.".startswith(f"{section}.")


def unknown_option(name: str, known: Iterable[str]) -> str:
    """The message for an option that does not exist, with the nearest of the `known` ones."""
    others = [other for other in known if not is_within(other, name)]
    close = [other for other in others if other.endswith(f".{name}")] or get_close_matches(name, others, n=1)
    if door := next((door for door in _DOORS if is_within(name, door)), None):
        return f"{name}: there is no such option yet. {_DOORS[door]} A new option or argument takes a +: +{name}=VALUE."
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
