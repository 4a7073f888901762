"""Builds the classes that options name with Hydra's `_target_`: users' own, and ours in the same way."""

import inspect
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pkgutil import resolve_name
from typing import Any

from torch import Tensor, nn
from torch.utils.checkpoint import _StopRecomputationError

from gpa.errors import UserError, first_line, is_out_of_memory

Spec = dict[str, Any]
"""A class's dotted name under `_target_`, and its arguments."""

_NOT_USERS = ("gpa", "contextlib", "lpips", "numpy", "timm", "torch", "torchvision")
_OURS = re.compile(r"gpa\.(attention|loggers|losses|models)(\.[A-Za-z]\w*)+")


def build(spec: Spec, option: str, offered: Mapping[str, Callable[[], Any]] | None = None, /, **given: Any) -> Any:
    """An instance of the class that `spec` names. `option` is the spec's own name, for messages.

    The class gets those of `given` that it accepts. Each of `offered` is made only for a class that requires an
    argument of that name, so it never replaces a default.
    """
    kind, own = _find(spec, option), {name: value for name, value in spec.items() if not name.startswith("_")}
    signature = _signature(kind)
    parameters = signature.parameters
    accepts_any = any(x.kind is x.VAR_KEYWORD for x in parameters.values())
    ours = {name: value for name, value in given.items() if name not in own and (accepts_any or name in parameters)}
    required = {name for name, x in parameters.items() if x.default is x.empty} - set(own)
    ours |= {name: make() for name, make in (offered or {}).items() if name in required}
    try:
        signature.bind(*spec.get("_args_", ()), **own, **ours)
    except TypeError as error:
        raise UserError(
            f"{option}: {spec['_target_']} takes other arguments ({error}). It takes ({', '.join(parameters)}), and "
            f"was given ({', '.join([*ours, *own])}). Set each of its own as +{option}.NAME=VALUE."
        ) from None
    with blamed_on(f"{option}: {spec['_target_']}", "could not be built"):
        return _instantiate(spec | {"_partial_": True}, option)(**ours)


def build_module(
    spec: Spec, option: str, offered: Mapping[str, Callable[[], Any]] | None = None, /, **given: Any
) -> nn.Module:
    """An instance as from `build`, of a class that has to be a torch module."""
    if not isinstance(module := build(spec, option, offered, **given), nn.Module):
        raise UserError(f"{option}: {spec['_target_']} is no torch.nn.Module. Derive it from that class.")
    return module


@contextmanager
def blamed_on(subject: str, failure: str = "failed") -> Iterator[None]:
    """Turn an exception in a user's code into a message with the `subject`, the cause and the line that raised it.

    A fault in gpa's own classes keeps its traceback, unless it is their refusal of a value.
    """
    try:
        yield
    except (UserError, _StopRecomputationError):  # with the second, activation checkpointing ends a pass early
        raise
    except Exception as error:
        # The first two frames are this function's and its caller's.
        called = inspect.getinnerframes(error.__traceback__, 0)[2:]  # type: ignore[arg-type]
        frames = [frame for frame in called if _package(frame) not in _NOT_USERS]
        is_our_fault = not frames and "gpa" in map(_package, called) and not isinstance(error, ValueError)
        if is_our_fault or is_out_of_memory(error):
            raise
        place = f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
        raise UserError(
            f"{subject} {failure}{place} ({type(error).__name__}: {first_line(error)}). "
            "docs/extending.md says what each kind of class is given and returns."
        ) from error


def check_shape(value: Any, shape: tuple[int, ...], subject: str, meaning: str) -> Tensor:
    """The value that `subject` returned, if it is a tensor of that shape. `meaning` says what it should be."""
    if not isinstance(value, Tensor) or value.shape != shape:
        found = f"the shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
        raise UserError(f"{subject} returned {found}. It has to return {meaning}, here a tensor of shape {shape}.")
    return value


def named_classes(options: Any) -> list[str]:
    """Every `_target_` in these nested options."""
    if isinstance(options, Mapping):
        return [*([str(options["_target_"])] if "_target_" in options else []), *named_classes(list(options.values()))]
    return [name for x in options for name in named_classes(x)] if isinstance(options, list | tuple) else []


def foreign_classes(options: Any) -> list[str]:
    """The classes that these nested options name, other than gpa's own. None of them is imported."""
    return [name for name in dict.fromkeys(named_classes(options)) if not _is_ours(name)]


def refuse_unallowed(options: Any, allow: Collection[str], file: object) -> None:
    """Refuse stored options that name a class which is neither ours nor in `allow`."""
    allowed = [allow] if isinstance(allow, str) else allow
    if foreign := [name for name in foreign_classes(options) if name not in allowed]:
        raise UserError(
            f"{file}: it needs {' and '.join(foreign)}, and importing a class runs its code. If you trust it, pass "
            f"--allow {' --allow '.join(foreign)}; to train or evaluate, allow=[{','.join(foreign)}]; in Python, "
            f"allow={foreign}."
        )


def _instantiate(value: Any, option: str) -> Any:
    """Options with each nested `_target_` called. Hydra's own function would also run `${...}` in a stored file."""
    if isinstance(value, list):
        return [_instantiate(x, option) for x in value]
    if not isinstance(value, Mapping):
        return value
    if "_target_" not in value:
        return {name: _instantiate(x, option) for name, x in value.items()}
    arguments = {name: _instantiate(x, option) for name, x in value.items() if not name.startswith("_")}
    call = partial(_find(dict(value), option), *_instantiate(value.get("_args_", []), option), **arguments)
    return call if value.get("_partial_") else call()


def _signature(kind: Callable[..., Any]) -> inspect.Signature:
    """The arguments that build a class: none if its `__init__` is torch's own, whose signature accepts any."""
    has_none = isinstance(kind, type) and inspect.getattr_static(kind, "__init__") is nn.Module.__init__
    return inspect.Signature() if has_none else inspect.signature(kind)


def _is_ours(target: str) -> bool:
    with suppress(ImportError, AttributeError):
        found = _OURS.fullmatch(target) and resolve_name(target)
        return isinstance(found, type) and bool(_OURS.fullmatch(f"{found.__module__}.{found.__name__}"))
    return False


def _package(frame: inspect.FrameInfo) -> str:
    return frame.frame.f_globals.get("__name__", "").partition(".")[0]


def _find(spec: Spec, option: str) -> Callable[..., Any]:
    if not isinstance(target := spec.get("_target_"), str):
        raise UserError(f"{option} names no class. Set {option}._target_=package.Class.")
    try:
        if not callable(found := resolve_name(target)):
            raise TypeError("it is no class")
    except Exception as error:  # importing runs the package's own code
        raise UserError(
            f"{option}: {target} cannot be imported ({type(error).__name__}: {first_line(error)}). Check the name, and "
            "install its package or put its folder on PYTHONPATH."
        ) from error
    return found
