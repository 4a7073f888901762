"""A run's folder, and the configuration stored in it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from pydantic import TypeAdapter

from gpa.errors import UserError, first_line
from gpa.options import flatten, validate
from gpa.storage import check_version, locked, write_text
from gpa.training.checkpoints import list_checkpoints
from gpa.training.settings import TrainSettings, is_adjustable

CONFIG_NAME = "config.yaml"
CONFIG_VERSION = 1
CHECKPOINTS_NAME = "checkpoints"
LOG_NAME = "log.jsonl"
ERROR_NAME = "error.txt"


@contextmanager
def claimed(settings: TrainSettings) -> Iterator[None]:
    """Lock the run's folder, and refuse to continue a run with other settings."""
    folder = settings.run_dir
    with locked(folder, f"run_dir={folder}"):
        stored = read_config(folder)
        if list_checkpoints(folder / CHECKPOINTS_NAME):
            _refuse_conflicts(folder, stored or {}, _as_config(settings))
        elif taken := next(folder.glob("*.safetensors"), None):
            raise UserError(
                f"run_dir={folder} has no checkpoint to resume, and a new run would overwrite {taken.name}. "
                "Choose another folder."
            )
        yield


def write_config(settings: TrainSettings) -> None:
    config = {"format_version": CONFIG_VERSION, **_as_config(settings)}
    write_text(settings.run_dir / CONFIG_NAME, yaml.safe_dump(config, sort_keys=False))
    (settings.run_dir / ERROR_NAME).unlink(missing_ok=True)


def _as_config(settings: TrainSettings) -> dict[str, Any]:
    """With paths that hold from any working directory."""
    config = TypeAdapter(TrainSettings).dump_python(settings, mode="json")
    config["data"]["root"] = settings.data.anchored().root
    config["init_from"] = settings.init_from and str(settings.init_from.resolve())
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


def _refuse_conflicts(folder: Path, stored: dict[str, Any], config: dict[str, Any]) -> None:
    """Options that the stored run does not know yet count with their defaults."""
    before = dict(flatten(_as_config(validate(TrainSettings, stored)))) if stored else {}
    now = dict(flatten(config))
    conflicts = [
        f"{name}={before.get(name)} (now {now.get(name)})"
        for name in (before | now if before else ())
        if before.get(name) != now.get(name) and not is_adjustable(name)
    ]
    if conflicts:
        raise UserError(
            f"run_dir={folder} holds a run with {', '.join(conflicts)}. "
            "Repeat its settings to resume it, or choose another run_dir."
        )
