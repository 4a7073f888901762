"""Connects the processes of a team, at the place that torchrun or SLURM gave each in its environment."""

import logging
import os
import re
import socket
import time
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta

import torch.distributed as dist

from gpa.errors import UserError, first_line
from gpa.processes.team import GLOO_REMEDY, Team

PATIENCE = 1800.0  # seconds for all to arrive; a cluster's machines can start minutes apart
_log = logging.getLogger("gpa")


@dataclass(frozen=True)
class Launch:
    team: Team
    address: str
    port: str


def find_launch(environment: Mapping[str, str]) -> Launch | None:
    """This process's place among those that a launcher started, or None if it is alone."""

    def get(name: str) -> str:
        return environment.get(name, "")

    try:
        if "WORLD_SIZE" in environment and "RANK" in environment:
            team = Team(int(environment["RANK"]), int(environment["WORLD_SIZE"]), int(get("LOCAL_RANK") or 0))
            return Launch(team, environment["MASTER_ADDR"], environment["MASTER_PORT"]) if team.size > 1 else None
        # A batch script has SLURM_NTASKS too, but is one process until it calls srun.
        if "SLURM_PROCID" not in environment or (get("ENVIRONMENT") == "BATCH" and not get("SLURM_STEP_ID")):
            return None
        size = int(get("SLURM_STEP_NUM_TASKS") or get("SLURM_NTASKS") or 1)
        if size == 1:
            return None
        hosts = get("MASTER_ADDR") or get("SLURM_STEP_NODELIST") or get("SLURM_JOB_NODELIST")
        port = 15000 + (int(get("SLURM_JOB_ID") or 0) * 16 + int(get("SLURM_STEP_ID") or 0)) % 15000
        team = Team(int(environment["SLURM_PROCID"]), size, int(get("SLURM_LOCALID") or 0))
        # The first host of a node list: gpu03 for gpu[03-05,9],cpu1.
        host = re.sub(r"\[(\d+)[^\]]*\]", r"\1", hosts or environment["SLURM_NODELIST"]).partition(",")[0]
        return Launch(team, host, get("MASTER_PORT") or str(port))
    except (KeyError, ValueError) as error:
        raise UserError(
            f"The environment describes several processes, but a variable is missing or no number ({error}). "
            "Start them with torchrun or srun, or unset RANK, WORLD_SIZE and SLURM_PROCID."
        ) from error


def is_launched() -> bool:
    """Whether this process has joined others that torchrun or SLURM started."""
    return dist.is_available() and dist.is_initialized()


def join(launch: Launch, cuda: bool, patience: float = PATIENCE) -> None:
    """Meet the other processes that a launcher started."""
    if is_launched():  # by an earlier job of the sweep
        return
    team, place = launch.team, f"{launch.address}:{launch.port}"
    os.environ.update(MASTER_ADDR=launch.address, MASTER_PORT=launch.port)
    _log.setLevel(logging.INFO if team.is_main else logging.ERROR)
    _log.info("Waiting for %d processes to meet at %s.", team.size, place)
    try:
        if not team.is_main:
            _wait_for_port(launch, patience)
        store, _, _ = next(dist.rendezvous("env://", team.rank, team.size, timeout=timedelta(seconds=patience)))
    except (OSError, OverflowError, RuntimeError, ValueError) as error:
        raise UserError(
            f"The processes could not meet at {place} ({first_line(error)}). Check that all {team.size} have started, "
            "and set MASTER_ADDR and MASTER_PORT to a free port of the first machine."
        ) from error
    try:
        connect(team, cuda, store=dist.PrefixStore("gpa", store))
    except RuntimeError as error:
        raise UserError(
            f"The processes met at {place}, but cannot connect ({first_line(error)}). {GLOO_REMEDY}"
        ) from error


def connect(team: Team, cuda: bool, meeting: str | None = None, store: dist.Store | None = None) -> None:
    # Gloo notices a dead process at once, where NCCL would wait; so what each step agrees on goes over Gloo.
    backend = "cpu:gloo,cuda:nccl" if cuda else "gloo"
    dist.init_process_group(backend, meeting, rank=team.rank, world_size=team.size, store=store)


def _wait_for_port(launch: Launch, patience: float) -> None:
    """Torch would wait too, but prints pages of C++ frames when it gives up."""
    deadline = time.monotonic() + patience
    while True:
        try:
            return socket.create_connection((launch.address, int(launch.port)), timeout=5).close()
        except OSError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)
