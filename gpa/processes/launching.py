"""Runs a job on a team: alone, in processes that it starts, or as one of those that torchrun or SLURM started."""

import logging
import os
import pickle
import re
import signal
import socket
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch.multiprocessing import ProcessExitedException, start_processes
from tqdm import tqdm

from gpa.devices import choose_device
from gpa.errors import UserError, first_line
from gpa.processes.signals import Stopped, die_with_parent, noting_signals, shielding_children
from gpa.processes.team import ALONE, GLOO_REMEDY, Team, TeamBroken

T = TypeVar("T")
_GRACE = 2.0  # seconds for the process that failed first to say why
_log = logging.getLogger("gpa")
PATIENCE = 1800.0  # seconds for all to arrive; a cluster's machines can start minutes apart


def run_on_team(job: Callable[[Team], T], devices: int, device: str, option: str, patience: float = PATIENCE) -> T:
    """Run the job on each process. Returns this one's result, or the main one's if this started the team.

    `option` names `devices` in messages.
    """
    launch = find_launch(os.environ)
    if launch and devices not in (1, launch.team.size):
        raise UserError(f"{option}={devices}, but the launcher started {launch.team.size} processes. Leave it out.")
    if not launch and devices == 1:
        return job(ALONE)
    cuda = choose_device(device).type == "cuda"
    if launch:
        join(launch, cuda, patience)
        return job(launch.team)
    if cuda and devices > (present := torch.cuda.device_count()):
        raise UserError(f"{option}={devices}, but this machine shows {present} GPUs. Ask for at most that many.")
    return _supervise(job, devices, cuda)


def _supervise(job: Callable[[Team], T], size: int, cuda: bool) -> T:
    """Start the processes, and pass a signal on to them. Soon after one fails, torch ends the rest."""
    threads = max(1, torch.get_num_threads() // size)
    with tempfile.TemporaryDirectory() as folder, noting_signals() as signals:
        with shielding_children(signal.SIGINT, spawning=True):
            members = start_processes(_member, (job, size, cuda, threads, Path(folder)), size, join=False)
        try:
            with suppress(ProcessExitedException):
                untold = list(members.processes)
                while not members.join(0.1, _GRACE):
                    while signals and untold:
                        untold.pop().terminate()
        finally:
            for process in members.processes:
                process.kill()
                process.join()
        outcomes = [_outcome(Path(folder, str(rank)), x.exitcode) for rank, x in enumerate(members.processes)]
        failures = [x for x in outcomes if isinstance(x, BaseException)]
        failures.sort(key=lambda failure: (isinstance(failure, TeamBroken), isinstance(failure, _Died)))  # causes first
        if failures and not (signals and isinstance(failures[0], Stopped | _Died)):
            raise failures[0]
        if signals:
            raise Stopped.by(signals[0])
    return outcomes[0]


class _Died(UserError):
    pass


def _outcome(path: Path, status: int | None) -> Any:
    """The result or exception that a process has left in the file named after its rank."""
    with suppress(FileNotFoundError, EOFError, pickle.UnpicklingError):
        return pickle.loads(path.read_bytes())
    return _Died(
        f"Process {path.name} died with status {status}, so the others were stopped. Status -9 is usually the "
        "system running out of memory. The same command resumes a run from its last checkpoint."
    )


def _member(rank: int, job: Callable[[Team], Any], size: int, cuda: bool, threads: int, folder: Path) -> None:
    die_with_parent()
    torch.set_num_threads(threads)
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which `os._exit` would leak
    _log.addHandler(logging.StreamHandler())
    _log.setLevel(logging.ERROR if rank else logging.INFO)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")  # all are on this machine
    try:
        connect(team := Team(rank, size, rank), cuda, (folder / "meeting").as_uri())
        outcome = job(team)
    except (Exception, Stopped) as error:
        outcome = error if isinstance(error, UserError | Stopped) else RuntimeError(f"Process {rank} failed.")
        outcome.add_note(traceback.format_exc())
    (folder / str(rank)).write_bytes(pickle.dumps(outcome))
    sys.stdout.flush()
    os._exit(isinstance(outcome, Exception))  # taking the process group down could wait for one that has failed


@dataclass(frozen=True)
class Launch:
    team: Team
    address: str
    port: str


def find_launch(environment: Mapping[str, str]) -> Launch | None:
    """This process's place among those that a launcher started, or None if it is alone."""
    get = environment.get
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
