"""The jobs of a sweep: each has its own folder, and those that would train the same model train it once."""

import hashlib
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
from gpa.options import flatten, is_within
from gpa.storage import writing
from gpa.training.run_folder import CHECKPOINTS_NAME, as_config, list_checkpoints
from gpa.training.settings import TrainSettings, is_adjustable


def shared_adjustments(typed: Sequence[str]) -> set[str]:
    """The adjustable options to which the command, or the sweep's file, gives one value for all jobs."""
    parameters = HydraConfig.get().sweeper.get("params") or {}
    words = [f"{key}={value}" for key, value in parameters.items()]
    words += [word for word in typed if "=" in word and not word.startswith("-")]
    overrides = {x.key_or_group: x for x in OverridesParser.create().parse_overrides(words)}
    return {key for key, override in overrides.items() if is_adjustable(key) and not override.is_sweep_override()}


def job_folder(shared: set[str]) -> Path:
    """The sweep's folder, then the job's overrides. The `shared` stay out, so that a longer budget resumes the job."""
    hydra = HydraConfig.get()
    if hydra.sweep.subdir != ".":  # the user's own
        return Path(hydra.runtime.output_dir)
    name = ",".join(sorted(word for word in hydra.overrides.task if key_of(word) not in shared)) or "default"
    safe = re.sub(r"[^\w.,=+\[\]-]", "_", name, flags=re.ASCII)[:200]
    return Path(hydra.sweep.dir) / (name if safe == name else f"{safe}-{_digest(name)[:8]}")


def twin_job(settings: TrainSettings, shared: set[str]) -> Path | None:
    """The folder of another job that trains this model, if there is one.

    The first job to ask leaves a link to its folder under the digest of its options, also for jobs that run elsewhere.
    """
    folder, ignored = settings.run_dir, {"run_dir", *shared, *settings.idle_options()}
    options = {name: x for name, x in flatten(as_config(settings)) if not any(is_within(name, y) for y in ignored)}
    claim = folder.parent / f".model-{_digest(json.dumps(options, sort_keys=True))[:16]}"
    with writing(claim), suppress(FileExistsError):
        if claim.is_symlink() and not claim.exists():  # that job's folder was deleted
            claim.unlink(missing_ok=True)
        if not claim.exists():
            folder.mkdir(parents=True, exist_ok=True)
            claim.symlink_to(folder.name)
    first = folder.with_name(claim.readlink().name)
    return None if first == folder or list_checkpoints(folder / CHECKPOINTS_NAME) else first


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


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
