"""The jobs of a sweep: each has its own folder, and those that would train the same model train it once."""

import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser

from gpa.cli.hydra_app import key_of
from gpa.errors import UserError
from gpa.options import flatten, is_within
from gpa.output_folder import short_digest
from gpa.storage import writing
from gpa.training.run_folder import CHECKPOINTS_NAME, as_config, list_checkpoints, stored_run
from gpa.training.settings import TrainSettings, is_adjustable


def swept_keys(typed: Sequence[str]) -> set[str]:
    """The options and config groups to which the command, or the sweep's file, gives several values."""
    parameters = HydraConfig.get().sweeper.get("params") or {}
    words = [f"{key}={value}" for key, value in parameters.items()]
    words += [word for word in typed if "=" in word and not word.startswith("-")]
    overrides = {x.key_or_group: x for x in OverridesParser.create().parse_overrides(words)}
    return {key for key, override in overrides.items() if override.is_sweep_override()}


def job_folder(swept: set[str]) -> Path:
    """The sweep's folder, then the job's overrides; or the folder that the user's hydra.sweep.subdir names."""
    hydra = HydraConfig.get()
    if hydra.sweep.subdir != ".":
        folder = Path(hydra.runtime.output_dir)
        began_with = (stored := stored_run(folder)) and stored.command
        if began_with and (other := [x for x in began_with if key_of(x) in swept and x not in hydra.overrides.task]):
            raise UserError(f"{folder} holds the job with {other[0]}. Put {key_of(other[0])} into hydra.sweep.subdir.")
        return folder
    name = ",".join(sorted(word for word in hydra.overrides.task if not _is_shared(key_of(word), swept))) or "default"
    safe = re.sub(r"[^\w.,=+\[\]-]", "_", name, flags=re.ASCII)[:200]
    return Path(hydra.sweep.dir) / (name if safe == name else f"{safe}-{short_digest(name.encode())[:8]}")


def twin_job(settings: TrainSettings, swept: set[str]) -> Path | None:
    """The folder of another job that trains this model, if there is one.

    The first job to ask leaves a link to its folder under the digest of its options, also for jobs that run elsewhere.
    """
    folder, sweep = settings.run_dir, Path(HydraConfig.get().sweep.dir)
    shared = (key for key in map(key_of, HydraConfig.get().overrides.task) if _is_shared(key, swept))
    ignored = {"run_dir", *shared, *settings.idle_options()}
    options = {name: x for name, x in flatten(as_config(settings)) if not any(is_within(name, y) for y in ignored)}
    claim = sweep / f".model-{short_digest(json.dumps(options, sort_keys=True).encode())}"
    with writing(claim), suppress(FileExistsError):
        if not claim.exists():
            if claim.is_symlink():  # that job's folder was deleted
                claim.unlink(missing_ok=True)
            folder.mkdir(parents=True, exist_ok=True)
            claim.symlink_to(os.path.relpath(folder, sweep))
    first = sweep / claim.readlink()
    return None if first.resolve() == folder.resolve() or list_checkpoints(folder / CHECKPOINTS_NAME) else first


def visible_gpus() -> list[str]:
    """The GPUs that this process may use, as CUDA_VISIBLE_DEVICES names them."""
    if (named := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return named.split(",")
    return [str(index) for index in range(torch.cuda.device_count())]


def take_gpus(gpus: Sequence[str], count: int) -> None:
    """Give a job of cluster=local its turn of the command's `gpus`, all of which submitit has hidden from it."""
    if gpus and os.environ.get("SUBMITIT_EXECUTOR") == "local":
        first = HydraConfig.get().job.num * count
        own = dict.fromkeys(gpus[place % len(gpus)] for place in range(first, first + count))
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(own)


def _is_shared(key: str, swept: set[str]) -> bool:
    """Whether an override is the same for all jobs and may change on resuming, as a budget. It tells no job apart."""
    return is_adjustable(key) and key not in swept
