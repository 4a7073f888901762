"""`gpa doctor`. The checks run in a child process, so that even its death by a signal gets a report."""

import argparse
import json
import logging
import multiprocessing
import os
import secrets
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from gpa.cli.arguments import number
from gpa.cli.train import plan_command, tune_for
from gpa.doctor.examination import examine
from gpa.doctor.findings import CheckFailed, Finding, checking
from gpa.doctor.machine import describe_machine
from gpa.errors import UserError
from gpa.processes.launching import run_on_team
from gpa.processes.signals import die_with_parent
from gpa.processes.team import Team
from gpa.training.recording import Invocation
from gpa.training.settings import TrainSettings


def main() -> None:
    parser = argparse.ArgumentParser(
        "gpa doctor", description="Prove that a run would work here, and say what it costs."
    )
    parser.add_argument("words", nargs="*", metavar="OPTION", help="as for gpa train")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    parser.add_argument(
        "--wait", type=number(float, 1, 86400), default=60, metavar="SECONDS", help="for other machines"
    )
    arguments = parser.parse_intermixed_args()
    checks: list[dict[str, str]] = []
    report: dict[str, Any] = {"ok": True, "options": arguments.words, "seconds_per_step": None, "checks": checks}
    for finding in _findings(arguments.words, arguments.wait):
        checks.append({name: value for name, value in asdict(finding).items() if name != "figures"})
        report |= finding.figures | {"ok": report["ok"] and finding.status != "failed"}
        if not arguments.json:
            print(finding, flush=True)
    verdict = f"This run {'would' if report['ok'] else 'would not'} work here."
    print(json.dumps(report, indent=2) if arguments.json else verdict)
    sys.exit(0 if report["ok"] else 1)


def _findings(words: list[str], patience: float) -> Iterator[Finding]:
    try:
        settings, invocation = plan_command(words)
    except UserError as error:
        yield Finding("options", "failed", str(error))
        return
    yield Finding("options", "ok", " ".join(words) or "the defaults")
    folder = settings.run_dir.absolute()
    scratch = next(x for x in (folder, *folder.parents) if os.path.exists(x)) / f".gpa-doctor-{secrets.token_hex(4)}"  # noqa: PTH110
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.Process(target=_child, args=(settings, invocation, scratch, sender, patience))
    child.start()
    sender.close()
    current, failed, before = "machine", False, signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with suppress(EOFError):
            while child.is_alive() or receiver.poll():  # its loader's workers may hold the pipe open after its death
                if receiver.poll(0.2) and (finding := receiver.recv()):
                    current = finding.name
                    if finding.status != "started" and not failed:  # later failures follow from the first
                        failed = finding.status == "failed"
                        yield finding
        child.join()
        if child.exitcode and not failed:
            yield Finding(current, "failed", _death(child.exitcode))
    finally:
        signal.signal(signal.SIGTERM, before)
        child.kill()
        child.join()
        shutil.rmtree(scratch, ignore_errors=True)


def _child(settings: TrainSettings, invocation: Invocation, scratch: Path, pipe: Connection, patience: float) -> None:
    die_with_parent()
    with suppress(CheckFailed, KeyboardInterrupt):
        with checking(pipe, "machine") as finding:
            finding.figures["machine"] = machine = describe_machine()
            finding.detail = ", ".join(f"{name} {value}" for name, value in machine.items())
        with checking(pipe, "processes") as finding:
            job = partial(_member, settings, invocation, scratch, pipe)
            run_on_team(job, settings.trainer.devices, settings.trainer.device, "trainer.devices", patience)
            finding.detail = "all have finished"


def _member(settings: TrainSettings, invocation: Invocation, scratch: Path, pipe: Connection, team: Team) -> None:
    logger = logging.getLogger("gpa")
    logger.setLevel(max(logger.level, logging.WARNING))
    tune_for(settings)
    examine(settings, invocation, scratch, pipe, team)


def _death(status: int) -> str:
    if status == -signal.SIGKILL:
        return (
            "The process was killed, which usually means that it ran out of memory. Ask for more, or use "
            "trainer.micro_batch=1 and trainer.checkpoint_activations=true."
        )
    return (
        f"The process died with status {status}, as it does from a broken kernel or driver, or a limit on its memory. "
        "Try trainer.backend=torch or trainer.micro_batch=1, or install gpa and torch again on this machine."
    )
