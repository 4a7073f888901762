"""Runs a job on a team: alone, in processes that it starts, or as one of those that torchrun or SLURM started."""

import logging
import os
import pickle
import signal
import sys
import tempfile
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch.multiprocessing import ProcessExitedException, start_processes

from gpa.devices import choose_device
from gpa.errors import UserError
from gpa.processes.meeting import PATIENCE, connect, find_launch, join
from gpa.processes.signals import Stopped, die_with_parent, noting_signals, shielding_children
from gpa.processes.team import ALONE, Team, TeamBroken

T = TypeVar("T")
_GRACE = 2.0  # seconds for the process that failed first to say why
_log = logging.getLogger("gpa")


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
