"""A run's folder, and the configuration stored in it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml
from pydantic import TypeAdapter

from gpa.errors import UserError, first_line
from gpa.formats import Damaged, check_version
from gpa.hub import hub_model
from gpa.migrations import upgrade
from gpa.models.model_file import BEST_NAME, CHECKPOINT, MODEL_NAME, saved_step
from gpa.models.provenance import Record
from gpa.options import differing, flatten, overlay, validate
from gpa.output_folder import OutputFolder
from gpa.storage import CannotWrite, locked, set_aside
from gpa.training.settings import TrainSettings, may_change

CONFIG_NAME = "config.yaml"
CONFIG_VERSION = 3
CHECKPOINTS_NAME = "checkpoints"
LOG_NAME = "log.jsonl"
ERROR_NAME = "error.txt"
LAST_STEP = "last_step"  # in config.yaml, if a budget in hours ended the run
_WRITTEN = (CONFIG_NAME, LOG_NAME, "metrics.json", "samples/*.png")
# With these keys config.yaml is a Hydra config that repeats the run, and Hydra writes nothing of its own for it.
_FOR_HYDRA = {
    "defaults": ["_self_", {"override hydra/hydra_logging": "none"}, {"override hydra/job_logging": "none"}],
    "hydra": {"output_subdir": None, "run": {"dir": "."}, "sweep": {"dir": "${run_dir}", "subdir": "."}},
}
_BESIDE_OPTIONS = ("format_version", "record", LAST_STEP, *_FOR_HYDRA)


@dataclass(frozen=True)
class StoredRun:
    """A run that can be resumed: its options and, if it has a record, its first command and the groups' choices."""

    options: dict[str, Any]
    command: list[str] | None
    choices: dict[str, str | None] | None


def list_checkpoints(folder: Path) -> list[Path]:
    """The checkpoint files in that folder, oldest first. A copy under another name is the user's."""
    return sorted(folder.glob(f"step-{'[0-9]' * 9}.safetensors"))


def stored_run(folder: Path) -> StoredRun | None:
    """The run in `folder`, if it has a checkpoint.

    The checkpoint says what it trains. config.yaml, which may be newer, has what may change on resuming.
    """
    if not (checkpoints := list_checkpoints(folder / CHECKPOINTS_NAME)):
        return None
    config, described = read_config(folder), dict[str, Any]()
    for path in reversed(checkpoints):
        with suppress(Damaged):
            described = described or CHECKPOINT.describe(path)
    if not (options := described.get("options") or config):
        raise UserError(
            f"run_dir={folder} has lost its {CONFIG_NAME}, and its checkpoints do not say what options it had. Put "
            f"that file back, or start a new run from its weights with init_from={folder}."
        )
    try:
        options, config = (as_config(validate(TrainSettings, x)) for x in (options, config or options))
    except UserError as error:
        raise UserError(f"{folder / CONFIG_NAME}: it has been altered. Restore it. {error}") from error
    changeable = {name for x in (options, config) for name, _ in flatten(x) if may_change(name)}
    record = described.get("progress", {}).get("record") or {}
    return StoredRun(overlay(options, config, changeable), record.get("command"), record.get("choices"))


def check_folder(settings: TrainSettings) -> None:
    """Refuse a folder that holds a run with other settings, or files that a new run would overwrite."""
    folder = settings.run_dir
    if stored := stored_run(folder):
        config = as_config(settings)
        before, now = dict(flatten(stored.options)), dict(flatten(config))
        fixed = [name for name in differing(stored.options, config) if not may_change(name)]
        if conflicts := ", ".join(f"{name}={before.get(name)} (now {now.get(name)})" for name in fixed):
            raise UserError(
                f"run_dir={folder} holds a run with {conflicts}. Repeat its settings to resume it, or choose another "
                "run_dir."
            )
    elif taken := [name for name in (MODEL_NAME, BEST_NAME) if (folder / name).exists()]:
        raise UserError(
            f"run_dir={folder} has no checkpoint to resume, and a new run would overwrite {taken[0]}. "
            "Choose another folder."
        )
    elif folder / CONFIG_NAME not in (outputs := _outputs(folder)).earlier():  # else it ended before its first save
        events = [] if (folder / ".lock").exists() else ["tensorboard/*"]  # a start that a logger ended leaves some
        outputs.check(*(path for pattern in (*_WRITTEN, *events) for path in folder.glob(pattern)))


def write_config(settings: TrainSettings, record: Record) -> None:
    """Write config.yaml. One that the user has edited, or that another release wrote, stays as config-N.yaml."""
    path, outputs = settings.run_dir / CONFIG_NAME, _outputs(settings.run_dir)
    try:
        outputs.check(path)
    except CannotWrite:
        set_aside(path)
    shown = TypeAdapter(Record).dump_python(record, mode="json", exclude={"photos"})
    config = {"format_version": CONFIG_VERSION, **as_config(settings), "record": shown, **_FOR_HYDRA}
    outputs.write(path, yaml.safe_dump(config, sort_keys=False))
    with suppress(CannotWrite):
        _outputs(settings.run_dir, "failure").clear()


def note_last_step(settings: TrainSettings) -> None:
    """Add the step at which the hours ran out to config.yaml, since the clock will not give it again."""
    path, step = settings.run_dir / CONFIG_NAME, saved_step(settings.run_dir / MODEL_NAME)
    if not settings.trainer.spent_by(step, seconds=0):
        with suppress(CannotWrite, OSError):  # the user has edited or removed it meanwhile
            _outputs(settings.run_dir).write(path, f"{path.read_text()}{LAST_STEP}: {step}\n")


def as_config(settings: TrainSettings) -> dict[str, Any]:
    """The settings as a run stores them, with paths that hold from any working directory."""
    config = TypeAdapter(TrainSettings).dump_python(replace(settings, data=settings.data.anchored()), mode="json")
    config["init_from"] = settings.init_from and str(hub_model(settings.init_from) or _anchored(settings.init_from))
    for section, names in ((config["perceptual"], ["weights"]), (weights := config["validation"]["weights"], weights)):
        section |= {name: str(_anchored(Path(section[name]))) for name in names if section[name]}
    return config


def note_failure(folder: Path, error: BaseException) -> None:
    """Leave the reason for `gpa report`, unless another process is using the folder."""
    with suppress(UserError, OSError), locked(folder, "run_dir"):
        reason = error if isinstance(error, UserError) else first_line(error)
        _outputs(folder, "failure").write(folder / ERROR_NAME, f"{reason}\n")


def read_config(folder: Path) -> dict[str, Any] | None:
    """The stored options, or None if the folder has none."""
    path = folder / CONFIG_NAME
    if not path.is_file():
        return None
    try:
        return options_of(yaml.safe_load(path.read_bytes()), path)
    except (OSError, yaml.YAMLError, AttributeError, KeyError, TypeError) as error:
        raise UserError(
            f"{path}: this is not a gpa run's configuration. Move it away, or use another folder."
        ) from error


def options_of(config: dict[str, Any], path: Path) -> dict[str, Any]:
    """The options among all that a config.yaml holds, in today's format."""
    check_version(path, version := config["format_version"], CONFIG_VERSION)
    options = {name: value for name, value in config.items() if name not in _BESIDE_OPTIONS}
    return upgrade("config", version, options, {})[0]


def _outputs(folder: Path, kind: str = "run") -> OutputFolder:
    return OutputFolder(folder, kind, option="run_dir")


def _anchored(path: Path) -> Path:
    """An absolute path. A link to a file stays a link, since its target in the hub's cache has no suffix."""
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name
