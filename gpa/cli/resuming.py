"""Decides which options a command names when it resumes a run. All others keep the run's stored values.

So a default that has changed since the run began neither blocks nor alters it.
"""

import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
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

    @cache
    def differences_of(command: tuple[str, ...]) -> set[str]:
        return differences(compose_options(config_name, command))

    def best_fit(commands: Iterable[list[str]]) -> tuple[list[str], set[str]]:
        """The first of these commands whose options differ least from the stored ones, and where they differ."""
        fits = []
        for command in commands:
            with suppress(UserError):  # not every choice goes with the rest of a command
                fits.append((command, differences_of(tuple(command))))
        return min(fits, key=lambda fit: len(fit[1]))

    keys = [OverridesParser.create().parse_override(word).key_or_group for word in overrides]
    direct = {key for key in keys if not _choices(key) and not is_within(key, "scale")}
    open_ones = {name for name in differences(options) if not any(is_within(name, key) for key in direct)}
    named, command = {"run_dir", *direct}, list(overrides)
    if open_ones and set(keys) - direct:
        # A group's choice, such as experiment=pivot, sets many options, and its file may have changed too. So it names
        # an option only if the run was evidently started with another choice: one that fits the stored options better.
        # The default recipe is the likeliest to have changed, so that is settled first.
        recipes = [] if "recipe" in keys else _choices("recipe")
        command, unexplained = best_fit([command, *([*command, word] for word in recipes)])
        for place, key in enumerate(keys):
            if key not in direct and unexplained & open_ones:
                others = [[], *([word] for word in _choices(key))]
                fit = best_fit([command, *([*command[:place], *x, *command[place + 1 :]] for x in others)])[1]
                named |= (unexplained & open_ones) - fit
    merged = overlay(stored, options, named)
    refuse_unallowed(merged, [*named_classes(options), *options["allow"]], folder)
    values = dict(flatten(merged))
    if kept := [f"{name}={values[name]}" for name in sorted(open_ones - named) if values.get(name) is not None]:
        more = f" and {len(kept) - _SHOWN} more" if len(kept) > _SHOWN else ""
        _log.info("The command does not name them, so the run keeps its own %s%s.", ", ".join(kept[:_SHOWN]), more)
    return merged


def _choices(group: str) -> list[str]:
    """Each choice of a config group, as a word of a command. Empty if it is no group."""
    return [f"{group}={choice}" for choice in GlobalHydra.instance().config_loader().get_group_options(group)]
