"""Runs a job on a team: alone, in processes that it starts, or as one of those that torchrun or SLURM started."""

import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, TypeVar

import torch

from gpa.devices import choose_device
from gpa.errors import UserError
from gpa.processes.clusters import find_launch
from gpa.processes.meeting import PATIENCE, connect, join
from gpa.processes.signals import Stopped, die_with_parent, noting_signals, shielding_children
from gpa.processes.team import ALONE, Team, TeamBroken

T = TypeVar("T")
_GRACE = 2.0  # seconds for the process that failed first to say why
_log = logging.getLogger("gpa")


def team_size(devices: int, option: str) -> int:
    """How many processes there will be. `option` names `devices` in messages."""
    launch = find_launch(os.environ)
    if launch and devices not in (1, launch.team.size):
        raise UserError(f"{option}={devices}, but the launcher started {launch.team.size} processes. Leave it out.")
    return launch.team.size if launch else devices


def run_on_team(job: Callable[[Team], T], devices: int, device: str, option: str, patience: float = PATIENCE) -> T:
    """Run the job on each process. Returns this one's result, or the main one's if this started the team."""
    if team_size(devices, option) == 1:
        return job(ALONE)
    cuda = choose_device(device).type == "cuda"
    if launch := find_launch(os.environ):
        join(launch, cuda, patience)
        return job(launch.team)
    if cuda and devices > (present := torch.cuda.device_count()):
        raise UserError(f"{option}={devices}, but this machine shows {present} GPUs. Ask for at most that many.")
    return _supervise(job, devices, cuda)


def _supervise(job: Callable[[Team], T], size: int, cuda: bool) -> T:
    context, threads = multiprocessing.get_context("spawn"), max(1, torch.get_num_threads() // size)
    members: dict[Any, BaseProcess] = {}
    if os.name == "posix":
        resource_tracker.ensure_running()  # starting it would lift the shield below
    with tempfile.TemporaryDirectory() as folder, noting_signals() as signals:
        try:
            for rank in range(size):
                receiver, sender = context.Pipe(duplex=False)
                arguments = job, Team(rank, size, rank), cuda, Path(folder, "meeting").as_uri(), threads, sender
                process = context.Process(target=_member, args=arguments)
                with shielding_children(signal.SIGINT):
                    process.start()
                members[receiver] = process
                sender.close()
            outcomes = _await(members, signals)
        finally:
            for member in members.values():
                member.kill()
                member.join()
        failures = sorted((x for x in outcomes if isinstance(x, BaseException)), key=lambda x: type(x) is TeamBroken)
        if failures and not (signals and isinstance(failures[0], Stopped | _Died)):
            raise failures[0]
        if signals:
            raise Stopped.by(signals[0])
    return outcomes[0]


class _Died(UserError):
    pass


def _await(members: dict[Any, BaseProcess], signals: Sequence[int]) -> list[Any]:
    """The members' results or exceptions, by rank. Soon after one fails, the rest are given up."""
    outcomes: dict[Any, Any] = {}
    deadline, told = float("inf"), False
    while len(outcomes) < len(members) and time.monotonic() < deadline:
        if signals and not told:
            told = True
            for process in members.values():
                if process.pid and process.is_alive():
                    os.kill(process.pid, signal.SIGTERM)
        for receiver in wait([x for x in members if x not in outcomes], 0.1):
            outcomes[receiver] = _outcome(receiver, members[receiver], list(members).index(receiver))
            if isinstance(outcomes[receiver], Exception):
                deadline = min(deadline, time.monotonic() + _GRACE)
    return [outcomes[receiver] for receiver in members if receiver in outcomes]


def _outcome(receiver: Any, process: BaseProcess, rank: int) -> Any:
    with suppress(EOFError, OSError):
        return receiver.recv()
    process.join(_GRACE)
    return _Died(
        f"Process {rank} died with status {process.exitcode}, so the others were stopped. Status -9 is usually the "
        "system running out of memory. The same command resumes a run from its last checkpoint."
    )


def _member(job: Callable[[Team], Any], team: Team, cuda: bool, meeting: str, threads: int, sender: Connection) -> None:
    die_with_parent()
    torch.set_num_threads(threads)
    _log.addHandler(logging.StreamHandler())
    _log.setLevel(logging.INFO if team.is_main else logging.ERROR)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")  # all are on this machine
    try:
        connect(team, cuda, meeting)
        sender.send(job(team))
    except (UserError, Stopped) as error:
        error.add_note(traceback.format_exc())
        sender.send(error)
    except Exception:
        sender.send(RuntimeError(f"Process {team.rank} failed:\n{traceback.format_exc()}"))
