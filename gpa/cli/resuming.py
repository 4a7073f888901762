"""Decides which options a command names when it resumes a run. All others keep the run's stored values.

So a default that has changed since the run began neither blocks nor alters it.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser

from gpa.cli.hydra_app import compose_options
from gpa.errors import UserError
from gpa.options import differing, flatten, is_within, overlay
from gpa.plugins import named_classes, refuse_unallowed
from gpa.training.run_folder import stored_options

NOT_STORED = ("scale", "allow")  # the first only supplies values to other options; trust is never read from a file
_SHOWN = 6
_log = logging.getLogger(__name__)


def resumed_options(
    folder: Path, options: dict[str, Any], overrides: Sequence[str], config_name: str
) -> dict[str, Any]:
    """The options to train with in `folder`. `options` is what Hydra made of the command's `overrides`."""
    if (stored := stored_options(folder)) is None:
        return options

    def differences(composed: dict[str, Any]) -> set[str]:
        return {x for x in differing(stored, composed) if x.partition(".")[0] not in ("run_dir", *NOT_STORED)}

    keys = [OverridesParser.create().parse_override(word).key_or_group for word in overrides]
    groups = GlobalHydra.instance().config_loader().list_groups("")
    direct = {key for key in keys if key not in groups and not is_within(key, "scale")}
    open_ones = {name for name in differences(options) if not any(is_within(name, key) for key in direct)}
    # A group's choice, such as experiment=pivot, sets many options, and its file may have changed too. It names an
    # option only if the run was evidently started with another choice: one that fits the stored options better.
    named = {"run_dir", *direct}
    for place, key in enumerate(keys):
        if open_ones and key not in direct:
            fits = map(differences, _alternatives(overrides, place, key, config_name))
            named |= open_ones - min([differences(options), *fits], key=len)
    merged = overlay(stored, options, named)
    refuse_unallowed(merged, [*named_classes(options), *options["allow"]], folder)
    values = dict(flatten(merged))
    if kept := [f"{name}={values[name]}" for name in sorted(open_ones - named) if values.get(name) is not None]:
        more = f" and {len(kept) - _SHOWN} more" if len(kept) > _SHOWN else ""
        _log.info("The command does not name them, so the run keeps its own %s%s.", ", ".join(kept[:_SHOWN]), more)
    return merged


def _alternatives(overrides: Sequence[str], place: int, key: str, config_name: str) -> Iterator[dict[str, Any]]:
    """The options with the override at `place` left out, and with each choice of its group instead."""
    choices = GlobalHydra.instance().config_loader().get_group_options(key)
    for words in ([], *([f"{key}={choice}"] for choice in choices if f"{key}={choice}" != overrides[place])):
        with suppress(UserError):  # not every choice goes with the rest of the command
            yield compose_options(config_name, [*overrides[:place], *words, *overrides[place + 1 :]])
