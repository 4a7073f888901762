"""Reads this process's place from the environment that torchrun or SLURM gave it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from gpa.errors import UserError
from gpa.processes.team import Team

_FIRST_HOST = re.compile(r"(?:[^,\[]|\[[^\]]*\])+")
_RANGE = re.compile(r"\[(\d+)[^\]]*\]")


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
        return Launch(team, _first_host(hosts or environment["SLURM_NODELIST"]), get("MASTER_PORT") or str(port))
    except (KeyError, ValueError) as error:
        raise UserError(
            f"The environment describes several processes, but a variable is missing or no number ({error}). "
            "Start them with torchrun or srun, or unset RANK, WORLD_SIZE and SLURM_PROCID."
        ) from error


def _first_host(hosts: str) -> str:
    """The first host of a SLURM node list: gpu03 for gpu[03-05,9],cpu1."""
    first = _FIRST_HOST.match(hosts)
    return _RANGE.sub(r"\1", first[0] if first else hosts)
