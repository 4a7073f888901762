"""Merges a command's options with stored ones: those of the run that it resumes, or of the model that it starts from.

Every option that the command does not name keeps its stored value, whatever has become of the defaults.
"""

import logging
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra

from gpa.cli.hydra_app import compose_options, key_of
from gpa.errors import UserError
from gpa.models.provenance import Record
from gpa.options import differing, flatten, overlay
from gpa.plugins import named_classes, refuse_unallowed
from gpa.training.fine_tuning import model_options, origin_file
from gpa.training.run_folder import StoredRun
from gpa.training.settings import is_adjustable, may_change

# The options that the same weights can serve at any value. A config group's choice may set them for a fine-tuning.
_BESIDE_WEIGHTS = {"model.height", "model.width", "attention.routing_size", "attention.cell", "attention.kappa"}
_BUDGETS = ("trainer.max_steps", "trainer.max_images", "trainer.max_hours")
_SHOWN = 6
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Command:
    """A job's `words`, with what Hydra made of them: its options, and the choice of each config group."""

    config_name: str
    words: Sequence[str]
    options: dict[str, Any]
    choices: Mapping[str, str | None]

    @property
    def keys(self) -> list[str]:
        """What each word sets: an option or a config group."""
        return [key_of(word) for word in self.words]

    def varied(self, key: str, values: Iterable[str | None], alone: bool = True) -> Iterator[dict[str, Any]]:
        """The options if `key` had each of these values, or for None were left out. `alone` keeps the other groups."""
        chosen = {x: choice for x, choice in self.choices.items() if choice and "/" not in x and x not in self.keys}
        words = [f"{group}={choice}" for group, choice in chosen.items() if alone]
        words += [word for word in self.words if key_of(word) != key]
        for value in values:
            with suppress(UserError):  # not every choice goes with the rest of a command
                yield compose_options(self.config_name, [*words, f"{key}={value}"] if value else words)


def resumed_options(command: Command, run: StoredRun, folder: Path) -> dict[str, Any]:
    """The options with which the command resumes a run."""
    named = {"run_dir", *command.keys}
    for key in command.keys:
        if key in command.choices:
            named |= _named_by_choice(command, key, run)
        elif key.partition(".")[0] not in run.options:  # it only supplies values to other options, as scale's do
            named.update(*(differing(command.options, other) for other in command.varied(key, [None])))
    return _merged(run.options, command, named, folder)


def inherited_options(command: Command) -> dict[str, Any]:
    """The options of a new run with `init_from`: its model is that one, but for what the command names."""
    path = origin_file(Path(command.options["init_from"]))
    stored, named = model_options(path), set(command.keys)
    for group in named & set(command.choices):
        for other in command.varied(group, _choices(group), alone=False):
            named |= _BESIDE_WEIGHTS.intersection(differing(command.options, other))
        if group in stored:  # such as attention=none
            named |= {f"{group}.{name}" for name in ("kind", "layer", "network")}
        elif bool(stored["model"].get(group)) != bool(command.options["model"].get(group)):  # such as guide=none
            named.add(f"model.{group}")
    return _merged(command.options | stored, command, named, path)


def repeated_options(command: Command, record: Record, last_step: int | None) -> dict[str, Any]:
    """The options with which a run's config.yaml trains its weights again, unless the command asks for others.

    `last_step` is the one at which a budget in hours ended that run.
    """
    trainer = command.options["trainer"]
    if any(key in _BUDGETS or not (is_adjustable(key) or key == "init_from") for key in command.keys):
        return command.options
    decays = trainer["schedule"] != "constant"
    changes = ["its rates decayed by the clock"] if decays and last_step else []
    for start in (start for start in record.resumed if start.step):
        new = {key_of(word) for word in set(start.command) - set(record.command)}
        shaping = [x for x in new if may_change(x) and (not is_adjustable(x) or (decays and x in _BUDGETS))]
        shaping += new & {"trainer.precision"} | ({"its data"} if start.data != record.data else set())
        changes += [f"{name} changed at step {start.step}" for name in sorted(shaping)]
    if changes:
        raise UserError(
            f"One command cannot repeat this run, since {changes[0]}. Give the commands under `record` in its "
            "config.yaml in turn, or add record=null to train with its last options from the start."
        )
    return command.options | {"trainer": trainer | ({"max_steps": last_step, "max_hours": None} if last_step else {})}


def _named_by_choice(command: Command, group: str, run: StoredRun) -> set[str]:
    """The options that a group's choice names: none if it is the run's own, and else those in which the two differ.

    A run that does not record its choices was made with another only if it has that one's value for each of those.
    """
    possible = [None, *_choices(group)] if run.choices is None else [run.choices.get(group)]
    for other in command.varied(group, [choice for choice in possible if choice != command.choices[group]]):
        named = {name for name in differing(command.options, other) if name.partition(".")[0] in run.options}
        if named and (run.choices is not None or named.isdisjoint(differing(run.options, other))):
            return named
    return set()


def _choices(group: str) -> list[str]:
    return GlobalHydra.instance().config_loader().get_group_options(group)


def _merged(stored: dict[str, Any], command: Command, named: Collection[str], source: Path) -> dict[str, Any]:
    named = [name for name in named if name not in command.choices]
    merged = overlay(stored, command.options, named)
    refuse_unallowed(merged, [*named_classes(command.options), *command.options.get("allow", ())], source)
    values, changed = dict(flatten(merged)), differing(merged, command.options)
    kept = [f"{x}={values[x]}" for x in sorted(changed) if values.get(x) is not None and not x.endswith("outfits")]
    if kept:
        more = f" and {len(kept) - _SHOWN} more" if len(kept) > _SHOWN else ""
        _log.info("The command does not name them, so %s keeps its own %s%s.", source, ", ".join(kept[:_SHOWN]), more)
    return merged
