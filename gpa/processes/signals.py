"""Lets a job finish its step and save when it is told to stop."""

import multiprocessing
import os
import re
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from typing import Any

# SIGUSR2 is submitit's notice of a time limit or of pre-emption.
STOP_SIGNALS = [getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, x)]


class Stopped(SystemExit):
    """The job was told to stop, and has saved. Its code is the shell's for that signal. It ends a sweep too."""

    @staticmethod
    def by(number: int) -> "Stopped":
        return Stopped(128 + number)


@contextmanager
def noting_signals() -> Iterator[list[int]]:
    """Yields the signals so far, instead of acting on them. A second Ctrl-C interrupts at once.

    Once the job raises `Stopped`, handlers that were there before get their signals: that is how submitit requeues.
    """
    received: list[int] = []

    def note(number: int, _: Any) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in STOP_SIGNALS if in_main_thread}
    try:
        yield received
    except Stopped:
        # SLURM pre-empts with SIGTERM, as it cancels. submitit requeues only on its own notice.
        notice = [signal.SIGUSR2] if signal.SIGTERM in received and _is_preempted() else []
        for number in dict.fromkeys([*received, *notice]):
            if number != signal.SIGINT and callable(handler := before[number]):
                handler(number, None)
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _is_preempted() -> bool:
    """Whether SLURM is taking this job's machines for another."""
    if not (job := os.environ.get("SLURM_JOB_ID")):
        return False
    try:
        answer = subprocess.run(["scontrol", "show", "job", job], capture_output=True, text=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return bool(re.search(r"\bPreemptTime=\d|\bJobState=PREEMPTED", answer.stdout))


@contextmanager
def shielding_children(*numbers: int, spawning: bool) -> Iterator[None]:
    """Processes started inside never get these signals, which terminals and schedulers send to all of a job."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    if spawning:
        resource_tracker.ensure_running()  # starting it later would lift the shield
    before = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def die_with_parent(*_: Any) -> None:
    """End this child process when its parent ends. An orphan would keep its device, and the run folder's lock."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
