"""The faults of real clusters, simulated."""

import os
import signal
from types import SimpleNamespace

import pytest
import torch

from gpa.errors import UserError
from gpa.processes.signals import Stopped, noting_signals
from gpa.processes.team import Team


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "NCCL error in: a.cpp:1, unhandled system error\nncclSystemError: failed.\nLast error:\nNo route to host",
            "No route to host.*NCCL_DEBUG",
        ),
        ("Gloo connectFullMesh failed with [pair.cc:144] no error", "GLOO_SOCKET_IFNAME"),
        ("[gloo/transport/tcp/pair.cc:534] Connection closed by peer", "Its own output has the cause"),
    ],
)
def test_a_failed_collective_keeps_its_cause_and_names_its_remedy(text, expected, monkeypatch):
    def fail(_):
        raise RuntimeError(text)

    monkeypatch.setattr(torch.distributed, "all_reduce", fail)
    with pytest.raises(UserError, match=expected):
        Team(0, 2).all_reduce([torch.ones(1)])


def test_a_large_integer_beside_floats_is_sent_exactly(monkeypatch):
    monkeypatch.setattr(torch.distributed, "broadcast", lambda *_: None)
    Team(0, 2).broadcast([torch.ones(1), count := torch.tensor(2**24 + 1)])
    assert count.item() == 2**24 + 1


def test_processes_may_not_share_a_gpu_and_one_visible_gpu_each_gets_a_warning(monkeypatch, caplog):
    monkeypatch.setattr("gpa.processes.team.choose_device", lambda _: torch.device("cuda"))
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(uuid="a"))
    monkeypatch.setattr(Team, "gather", lambda _, own: [own, ("elsewhere", "a", 1)])
    assert Team(1, 2, 1).device("auto") == torch.device("cuda", 0) and not caplog.text
    monkeypatch.setattr(Team, "gather", lambda _, own: [own, (own[0], "b", 1)])
    assert Team(1, 2, 1).device("auto") == torch.device("cuda", 0) and "--gpus-per-node" in caplog.text
    monkeypatch.setattr(Team, "gather", lambda _, own: [own, own])
    with pytest.raises(UserError, match="2 processes would share one GPU"):
        Team(1, 2, 1).device("auto")


@pytest.mark.parametrize(("preempted", "requeues"), [("2026-01-01T10:00:00", 1), ("None", 0)])
def test_sigterm_requeues_a_preempted_job_and_not_a_cancelled_one(preempted, requeues, tmp_path, monkeypatch):
    (tmp_path / "scontrol").write_text(f"#!/bin/sh\necho JobId=7 PreemptTime={preempted}")
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    heard = []
    before = signal.signal(signal.SIGUSR2, lambda *_: heard.append("submitit"))
    try:
        with pytest.raises(Stopped), noting_signals() as received:
            os.kill(os.getpid(), signal.SIGTERM)
            raise Stopped.by(received[0])
    finally:
        signal.signal(signal.SIGUSR2, before)
    assert len(heard) == requeues
