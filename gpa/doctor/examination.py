"""The doctor's checks, in the order in which they run. Every process of the run's team takes part."""

import math
import os
import shutil
import statistics
import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import torch

from gpa.attention import FullAttention, GridAttention
from gpa.attention.backends import BACKENDS, Backend
from gpa.attention.probing import recording
from gpa.data.canvas import to_signed
from gpa.data.maps import expand_maps
from gpa.doctor.findings import Finding, checking
from gpa.doctor.machine import photo_faults
from gpa.doctor.oracles import attention_fault, convolution_fault
from gpa.downloads import DOWNLOADS, FOR_EVALUATION
from gpa.errors import UserError, first_line, is_out_of_memory
from gpa.processes.team import Team
from gpa.storage import locked, writing
from gpa.training.checkpoints import Progress, resume, save_checkpoint, state_of
from gpa.training.faults import rehearse
from gpa.training.fine_tuning import start_from
from gpa.training.health import SLOW_LOADER, health_warnings, peak_memory
from gpa.training.logger import Destinations
from gpa.training.loop import agree_on_run
from gpa.training.recording import Invocation, new_record
from gpa.training.run_folder import CHECKPOINTS_NAME
from gpa.training.settings import TrainSettings
from gpa.training.step import Trainer
from gpa.training.training_data import TrainingData, open_training_data
from gpa.training.validation import Validator

_TIMED_SECONDS, _MOST_STEPS = 8.0, 24  # of plain steps; a slower one is taken once
_SCALING_STEPS = 20  # that float16 may skip while its loss scale comes down


def examine(settings: TrainSettings, invocation: Invocation, scratch: Path, pipe: Connection, team: Team) -> None:
    """Run all checks. Files go into `scratch`, a folder on the run's disk that may not exist yet."""
    check = partial(checking, pipe, quiet=team.local_rank > 0)
    with check("folder") as finding:
        settings, resuming = agree_on_run(settings, team)
        if team.is_main and (settings.run_dir / ".lock").exists():
            with locked(settings.run_dir, f"run_dir={settings.run_dir}"):
                pass
        finding.detail = f"{settings.run_dir} {'holds a run to resume' if resuming else 'is free for a new run'}"
    with check("devices") as finding:
        device = team.device(settings.trainer.device)
        finding.detail = f"{team.size} × {device.type}{_try_collectives(team, device)}"
    with check("data") as finding:
        data = open_training_data(settings, resuming, team)
        finding.detail = f"{data.examples.examples:,} examples, and {len(data.validation):,} to validate"
    with check("weights") as finding:
        trainer = Trainer(data.pin_split(settings), device, team)
        rehearse(trainer, data)
        validator = Validator(trainer, replace(data, validation=data.validation[:2], shown=data.shown[:1]))
        if team.is_main and not resuming:
            new_record(invocation, settings, data, start_from(trainer, invocation.repeats))
        elif team.is_main and (progress := resume(settings.run_dir / CHECKPOINTS_NAME, trainer, tidy=False)):
            data.check_against(progress, settings.run_dir)
        _describe_weights(trainer, finding)
    with check("disk") as finding:
        _check_disk(trainer, scratch, finding)
    with check("loggers") as finding:
        os.environ["WANDB_MODE"] = "disabled"  # a trial is no run for the user's dashboard
        if team.is_main:
            Destinations(replace(settings, run_dir=scratch), first_step=1).send("close")
        finding.detail = ", ".join(["log.jsonl", *(name for name, spec in settings.loggers.items() if spec)])
    with check("photos") as finding:
        faults = list(photo_faults())
        finding.status, finding.detail = ("warning", "\n".join(faults)) if faults else ("ok", "OpenCV loads")
    with check("kernels") as finding:
        _check_kernels(trainer, data, finding)
    with check("steps") as finding:
        _take_steps(trainer, data, finding)
    with check("resuming") as finding:
        finding.detail = _save_and_resume(trainer, data, scratch) if team.is_main else "the first process saves"
        team.gather(None)
    with check("validation") as finding:
        scores = validator.validate().scores
        finding.detail = f"computed {', '.join(settings.validation.metrics)}" if scores else "nothing is held out"
    with check("memory") as finding:
        finding.figures["peak_memory"] = peak = max(team.gather(peak_memory(device)))
        finding.detail = f"{peak / 1e9:.2f} GB at the peak, in each process"


def _try_collectives(team: Team, device: torch.device) -> str:
    if team.size == 1:
        return ""
    summed, copied = (torch.full((1 << 20,), team.rank + 1.0, device=device) for _ in range(2))
    team.all_reduce([summed])
    team.broadcast([copied])
    if not ((summed == team.size * (team.size + 1) / 2).all() and (copied == 1).all()):
        raise UserError("The collectives give wrong numbers. Try NCCL_P2P_DISABLE=1, or trainer.devices=1.")
    return "; all-reduce and broadcast work"


def _describe_weights(trainer: Trainer, finding: Finding) -> None:
    finding.figures["parameters"] = count = sum(x.numel() for x in trainer.generator.parameters())
    finding.detail = (
        f"{count / 1e6:.1f} M parameters in {str(trainer.dtype).removeprefix('torch.')}; the run has all that it needs"
    )
    if absent := [name for name in FOR_EVALUATION if not DOWNLOADS[name].cached()]:
        finding.detail += f"\nfor evaluation without a network: gpa weights download {' '.join(absent)}"


def _check_disk(trainer: Trainer, scratch: Path, finding: Finding) -> None:
    options = trainer.settings.trainer
    checkpoint = sum(x.nbytes for x in state_of(trainer).values())
    model = sum(x.nbytes for x in trainer.ema.state_dict().values())
    # Each file is written beside the one that it replaces.
    finding.figures["disk_needed"] = needed = (options.keep_checkpoints + 1) * checkpoint + 3 * model
    finding.detail = f"{needed / 1e9:.2f} GB needed for checkpoints and models"
    if trainer.team.is_main:
        with writing(scratch):
            scratch.mkdir(exist_ok=True)
            free = shutil.disk_usage(scratch).free
        finding.detail += f", {free / 1e9:.2f} GB free"
        if free < needed:
            raise UserError(
                f"The disk of run_dir={trainer.settings.run_dir} is too full: {finding.detail}. Free some space, "
                "choose another run_dir, or lower trainer.keep_checkpoints."
            )


def _check_kernels(trainer: Trainer, data: TrainingData, finding: Finding) -> None:
    batch, chosen = data.stream(trainer).batch(0).split(1)[0].to(trainer.device), trainer.settings.trainer.backend
    layers = [x for x in trainer.ema.modules() if isinstance(x, GridAttention | FullAttention)]
    with torch.no_grad(), trainer.autocast(), recording(layers) as calls:
        maps = (expand_maps(data.maps, x) for x in (batch.source_maps, batch.target_maps))
        conditions = trainer.settings.model.conditions_in(*maps)
        trainer.ema(to_signed(batch.sources), batch.source_poses, batch.target_pose, *conditions)
    tried, notes = set[str](), []
    for layer, *call in calls:
        assert isinstance(layer, GridAttention | FullAttention)
        fitting: list[Backend] = ["torch", "triton" if call[0].is_cuda else "native"]
        backends = [name for name in fitting if not BACKENDS[name].unavailable(call[0])]
        for backend in backends if isinstance(layer, GridAttention) else [chosen]:
            tried.add(name := backend if isinstance(layer, GridAttention) else "full attention")
            try:
                fault = attention_fault(layer, call, backend)
            except Exception as error:  # compilers and drivers raise all kinds
                if is_out_of_memory(error):
                    raise
                fault = f"{type(error).__name__}: {first_line(error)}"
            if not fault:
                continue
            notes.append(f"The {name} kernel differs from the oracle at {call[0].shape[2]} px: {fault}.")
            if chosen == backend or (chosen == "auto" and backend != "triton"):  # auto finds that out by itself
                raise UserError(f"{notes[-1]} Install gpa again on this machine, or use another trainer.backend.")
    if fault := convolution_fault(trainer.settings.model.channels[0], trainer.device, trainer.dtype):
        raise UserError(
            f"The convolution kernel differs from the oracle: {fault}. Install gpa and torch again on this machine."
        )
    finding.status = "warning" if notes else "ok"
    finding.detail = "\n".join([f"held to the oracle: {', '.join([*sorted(tried), 'convolution'])}", *notes])


def _take_steps(trainer: Trainer, data: TrainingData, finding: Finding) -> None:
    settings, team = trainer.settings, trainer.team
    with closing(data.batches(trainer, 0)) as batches:

        def timed(step: int) -> tuple[float, float, bool]:
            """The step's seconds, those of them spent waiting for its batch, and whether it had R1."""
            start = time.perf_counter()
            batch, _ = next(batches)
            waiting, losses = time.perf_counter() - start, trainer.step(batch, step)
            broken = [name for name, x in losses.items() if not x.isfinite()]  # this waits for the device
            if broken and not trainer.scaler.scaling:
                raise UserError(f"The {broken[0]} loss is not finite. Try trainer.precision=fp32.")
            return team.gather((time.perf_counter() - start, waiting, "r1" in losses))[0]

        # The first step also compiles and searches, unless it is so slow on a CPU that this hardly counts.
        with_r1, every = timed(0), settings.loss.r1_every
        if trainer.device.type != "cpu" or settings.trainer.compile or with_r1[0] < _TIMED_SECONDS:
            timed(1)
            with_r1 = timed(every)
        plain: list[tuple[float, float, bool]] = []
        while not plain or (len(plain) < _MOST_STEPS and sum(x[0] for x in plain) < _TIMED_SECONDS):
            plain.append(timed(1 + len(plain) * every))
        for _ in range(_SCALING_STEPS * trainer.scaler.scaling):
            if trainer.scaler.bad_steps:
                timed(1)
    if trainer.scaler.bad_steps:
        raise UserError("The gradients are not finite. Try trainer.precision=fp32, or a lower trainer.learning_rate.")
    seconds = statistics.fmean(x[0] for x in plain)
    wait = statistics.fmean(x[1] for x in plain) / seconds
    seconds += max(0.0, with_r1[0] - seconds) / every * with_r1[2]
    _describe_pace(settings, seconds, wait, with_r1[2], finding)


def _describe_pace(settings: TrainSettings, seconds: float, wait: float, r1: bool, finding: Finding) -> None:
    options = settings.trainer
    steps = math.ceil(round(1 / options.share_spent(1, seconds), 6))
    images, hours = steps * options.batch_size, steps * seconds / 3600
    finding.figures = {"seconds_per_step": seconds, "loader_wait": wait, "budget_images": images, "budget_hours": hours}
    finding.detail = (
        f"{seconds:.3g} s a step{', R1 included' * r1}; {options.batch_size / seconds:.3g} images a second; "
        f"{wait:.0%} waiting for the loader\n"
        f"the budget buys {images:,} images in {steps:,} steps and {hours:.3g} hours, without validation and saving"
    )
    if wait > SLOW_LOADER:
        finding.status = "warning"
        finding.detail += f"\n{health_warnings(finding.figures, _MOST_STEPS)['loader']}"


def _save_and_resume(trainer: Trainer, data: TrainingData, scratch: Path) -> str:
    def sums() -> list[float]:
        return [float(x.double().sum()) for x in map(torch.Tensor.cpu, state_of(trainer).values())]

    before, start = sums(), time.perf_counter()
    save_checkpoint(scratch, trainer, Progress(data.mark, step=1), data.framing)
    seconds = time.perf_counter() - start
    for tensor in state_of(trainer).values():
        tensor.zero_()
    if not resume(scratch, trainer) or sums() != before:
        raise UserError("A checkpoint did not come back as it was saved. Choose a run_dir on another disk.")
    return f"a checkpoint is saved in {seconds:.1f} s, and comes back whole"
