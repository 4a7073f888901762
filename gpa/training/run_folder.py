"""A run's folder, and the configuration stored in it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from pydantic import TypeAdapter

from gpa.errors import UserError, first_line
from gpa.formats import Damaged, check_version
from gpa.hub import hub_model
from gpa.models.model_file import CHECKPOINT
from gpa.options import differing, flatten, overlay, validate
from gpa.storage import locked, write_text
from gpa.training.settings import TrainSettings, may_change

CONFIG_NAME = "config.yaml"
CONFIG_VERSION = 2
CHECKPOINTS_NAME = "checkpoints"
LOG_NAME = "log.jsonl"
ERROR_NAME = "error.txt"


@contextmanager
def claimed(settings: TrainSettings) -> Iterator[None]:
    """Lock the run's folder, and refuse to continue a run with other settings."""
    folder = settings.run_dir
    with locked(folder, f"run_dir={folder}"):
        refuse_conflicts(settings)
        if not list_checkpoints(folder / CHECKPOINTS_NAME) and (taken := next(folder.glob("*.safetensors"), None)):
            raise UserError(
                f"run_dir={folder} has no checkpoint to resume, and a new run would overwrite {taken.name}. "
                "Choose another folder."
            )
        yield


def list_checkpoints(folder: Path) -> list[Path]:
    """The checkpoint files in that folder, oldest first."""
    return sorted(folder.glob("step-*.safetensors"))


def stored_options(folder: Path) -> dict[str, Any] | None:
    """The options of the run that can be resumed in `folder`, if there is one, with those that its release implied.

    Its checkpoint says what it trains. config.yaml, which may be newer, has what may change on resuming.
    """
    config, options = read_config(folder), None
    if not (checkpoints := list_checkpoints(folder / CHECKPOINTS_NAME)):
        return None
    for path in reversed(checkpoints):
        with suppress(Damaged):
            options = options or CHECKPOINT.describe(path).get("options")
    if not (options or config):
        raise UserError(
            f"run_dir={folder} has lost its {CONFIG_NAME}, and its checkpoints do not say what options it had. Put "
            f"that file back, or start a new run from its weights with init_from={folder}."
        )
    try:
        options, config = (as_config(validate(TrainSettings, x or {})) for x in (options or config, config or options))
    except UserError as error:
        raise UserError(f"{folder / CONFIG_NAME}: it has been altered. Restore it. {error}") from error
    return overlay(options, config, {name for x in (options, config) for name, _ in flatten(x) if may_change(name)})


def write_config(settings: TrainSettings) -> None:
    config = {"format_version": CONFIG_VERSION, **as_config(settings)}
    write_text(settings.run_dir / CONFIG_NAME, yaml.safe_dump(config, sort_keys=False))
    (settings.run_dir / ERROR_NAME).unlink(missing_ok=True)


def as_config(settings: TrainSettings) -> dict[str, Any]:
    """The settings as a run stores them, with paths that hold from any working directory."""
    config = TypeAdapter(TrainSettings).dump_python(settings, mode="json", by_alias=True)
    config["data"]["root"] = settings.data.anchored().root
    config["init_from"] = settings.init_from and str(hub_model(settings.init_from) or settings.init_from.resolve())
    config["perceptual"]["weights"] = settings.perceptual.weights and str(settings.perceptual.weights.resolve())
    return config


def note_failure(folder: Path, error: BaseException) -> None:
    """Leave the reason for `gpa report`, unless another process is using the folder."""
    with suppress(UserError, OSError), locked(folder, "run_dir"):
        write_text(folder / ERROR_NAME, f"{error if isinstance(error, UserError) else first_line(error)}\n")


def read_config(folder: Path) -> dict[str, Any] | None:
    """The stored configuration, or None if the folder has none."""
    path = folder / CONFIG_NAME
    if not path.is_file():
        return None
    try:
        config = yaml.safe_load(path.read_bytes())
        check_version(path, config.pop("format_version"), CONFIG_VERSION)
    except (OSError, yaml.YAMLError, AttributeError, KeyError, TypeError) as error:
        raise UserError(
            f"{path}: this is not a gpa run's configuration. Move it away, or use another folder."
        ) from error
    return config


def refuse_conflicts(settings: TrainSettings) -> None:
    """Refuse settings that would train something else than the run which their folder holds."""
    folder, config = settings.run_dir, as_config(settings)
    stored = stored_options(folder) or config
    before, now = dict(flatten(stored)), dict(flatten(config))
    conflicts = [
        f"{name}={before.get(name)} (now {now.get(name)})" for name in differing(stored, config) if not may_change(name)
    ]
    if conflicts:
        raise UserError(
            f"run_dir={folder} holds a run with {', '.join(conflicts)}. "
            "Repeat its settings to resume it, or choose another run_dir."
        )
