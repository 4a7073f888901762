"""Connects the processes of a team."""

import logging
import os
import socket
import time
from datetime import timedelta

import torch.distributed as dist

from gpa.errors import UserError, first_line
from gpa.processes.clusters import Launch
from gpa.processes.team import GLOO_REMEDY, Team

PATIENCE = 1800.0  # seconds for all to arrive; a cluster's machines can start minutes apart
_log = logging.getLogger("gpa")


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
