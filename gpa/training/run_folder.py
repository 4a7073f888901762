"""A run's folder, and the configuration stored in it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from pydantic import TypeAdapter

from gpa.errors import UserError
from gpa.options import flatten
from gpa.storage import locked, write_text
from gpa.training.checkpoints import list_checkpoints
from gpa.training.settings import TrainSettings, is_adjustable

CONFIG_NAME = "config.yaml"
CONFIG_VERSION = 1
CHECKPOINTS_NAME = "checkpoints"


@contextmanager
def claimed(settings: TrainSettings) -> Iterator[Path]:
    """Lock the run's folder, refuse to continue a run with other settings, and write config.yaml."""
    folder = settings.run_dir
    with locked(folder, f"run_dir={folder}"):
        config = TypeAdapter(TrainSettings).dump_python(settings, mode="json")
        config["data"]["root"] = settings.data.anchored().root
        stored = read_config(folder)
        if list_checkpoints(folder / CHECKPOINTS_NAME):
            _refuse_conflicts(folder, stored or {}, config)
        elif taken := next(folder.glob("*.safetensors"), None):
            raise UserError(
                f"run_dir={folder} has no checkpoint to resume, and a new run would overwrite {taken.name}. "
                "Choose another folder."
            )
        write_text(folder / CONFIG_NAME, yaml.safe_dump({"format_version": CONFIG_VERSION, **config}, sort_keys=False))
        yield folder


def read_config(folder: Path) -> dict[str, Any] | None:
    """The stored configuration, or None if the folder has none."""
    path = folder / CONFIG_NAME
    if not path.is_file():
        return None
    try:
        config = yaml.safe_load(path.read_bytes())
        version = config.pop("format_version")
        newer = version > CONFIG_VERSION
    except (OSError, yaml.YAMLError, AttributeError, KeyError, TypeError) as error:
        raise UserError(
            f"{path}: this is not a gpa run's configuration. Move it away, or use another folder."
        ) from error
    if newer:
        raise UserError(
            f"{path}: its format version is {version}, and this gpa reads up to {CONFIG_VERSION}. Upgrade gpa."
        )
    return config


def _refuse_conflicts(folder: Path, stored: dict[str, Any], config: dict[str, Any]) -> None:
    before = dict(flatten(stored))
    conflicts = [
        f"{name}={before[name]} (now {value})"
        for name, value in flatten(config)
        if name in before and before[name] != value and not is_adjustable(name)
    ]
    if conflicts:
        raise UserError(
            f"run_dir={folder} holds a run with {', '.join(conflicts)}. "
            "Repeat its settings to resume it, or choose another run_dir."
        )
