import json
import os
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest
import torch

from gpa.processes.launching import find_launch
from gpa.processes.team import ALONE
from tests import datasets
from tests.processes import member
from tests.runs import FULL, ROOT, TINY, finish, gpa, last_checkpoint, logged_steps, read_log, start, wait_until
from tests.weights import save_resnet50


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


@pytest.fixture(scope="module")
def alone(tmp_path_factory, resnet18):
    member.work(folder := tmp_path_factory.mktemp("alone"), resnet18, ALONE)
    return torch.load(folder / "0-of-1.pt")


@pytest.mark.parametrize("launcher", ["devices", "torchrun", "slurm"])
def test_two_processes_keep_equal_weights_and_get_one_processs_gradients(launcher, alone, resnet18, tmp_path):
    network = resnet18 if launcher == "devices" else ()  # the launchers differ only in how the processes meet
    script, port = [member.__file__, str(tmp_path), *network], free_port()
    torchrun = f"-m torch.distributed.run --nnodes 2 --master-addr 127.0.0.1 --master-port {port} --node-rank".split()
    slurm = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NODELIST": "127.0.0.[1-2]", "MASTER_PORT": port}
    commands = {
        "devices": [([*script, "2"], {})],
        "torchrun": [([*torchrun, rank, *script, "1"], {}) for rank in "01"],
        "slurm": [([*script, "1"], slurm | {"SLURM_PROCID": rank}) for rank in "01"],
    }[launcher]
    shared = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    processes = [subprocess.Popen([sys.executable, *words], env=shared | own) for words, own in commands]
    assert [process.wait(180) for process in processes] == [0] * len(processes)
    first, second = (torch.load(tmp_path / f"{rank}-of-2.pt") for rank in "01")
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    for size in (3, 4) if network else (3,):
        assert "discriminator" in alone[size][0][0] and ("r1" in alone[size][0][0]) == (size == 3)
        torch.testing.assert_close(first[size][0], alone[size][0], rtol=1e-4, atol=1e-5)


def test_a_batch_script_is_one_process_until_it_calls_srun():
    script = {"ENVIRONMENT": "BATCH", "SLURM_PROCID": "0", "SLURM_NTASKS": "8", "SLURM_JOB_ID": "7"}
    step = {"SLURM_STEP_ID": "0", "SLURM_PROCID": "5", "SLURM_LOCALID": "1", "SLURM_STEP_NODELIST": "g[03-05,9]x,c1"}
    assert find_launch(script) is None
    launch = find_launch(script | step)
    assert (launch.team.rank, launch.team.size, launch.team.local_rank, launch.address) == (5, 8, 1, "g03x")


def test_a_team_saves_on_a_signal_stops_when_one_dies_and_resumes_alone(tmp_path):
    run, output = tmp_path / "run", tmp_path / "output"
    words = "train", *FULL, "trainer.batch_size=3", "trainer.log_every=1", "trainer.save_every=3", f"run_dir={run}"
    wait_until(lambda: logged_steps(run) >= 4, process := start(*words, "trainer.devices=2", output=output))
    os.killpg(process.pid, signal.SIGINT)
    assert finish(process) == 130
    lines = logged_steps(run)
    assert f"saved at step {lines}." in output.read_text() and "leaked" not in output.read_text()

    wait_until(lambda: logged_steps(run) > lines, process := start(*words, "trainer.devices=2", output=output))
    members = [x for x in psutil.Process(process.pid).children() if "spawn_main" in " ".join(x.cmdline())]
    members[1].kill()
    assert finish(process, seconds=20) == 1
    assert not any(x.is_running() for x in members)
    assert "died with status -9" in output.read_text() and "Traceback" not in output.read_text()

    steps = logged_steps(run) + 2
    assert gpa(*words, f"trainer.max_steps={steps}") is None
    assert gpa(*words[:-1], "trainer.max_steps=3", f"run_dir={tmp_path / 'alone'}") is None
    log, alone = read_log(run), read_log(tmp_path / "alone")
    assert [line["step"] for line in log] == list(range(1, steps + 1))
    assert log[0]["perceptual"] == pytest.approx(alone[0]["perceptual"], rel=1e-5)
    assert log[2]["validation_l1"] == pytest.approx(alone[2]["validation_l1"], rel=0.02)


def test_a_team_scores_as_one_process_does(tmp_path):
    root, reports = datasets.write_patn(tmp_path / "data", datasets.figures(outfits=3)), []
    assert gpa("train", *TINY, "trainer.max_steps=1", f"run_dir={tmp_path}") is None
    words = (
        f"checkpoint={tmp_path}",
        f"data.root={root}",
        f"weights.resnet50={save_resnet50(tmp_path / 'r.safetensors')}",
    )
    for devices in (1, 2):
        out = tmp_path / str(devices)
        own = f"devices={devices}", f"out={out}", f"cache={out}", "metrics=[ssim,resnet_frechet,test_loss]"
        assert gpa("evaluate", *words, *own) is None
        report = json.loads((out / "metrics.json").read_text())
        reports.append([report[x] for x in ("pairs", "ssim", "resnet_frechet", "test_loss")])
        assert len(list(out.glob("generated/*"))) == 3
    assert reports[1] == pytest.approx(reports[0], rel=1e-3)


def test_a_sweep_through_submitit_is_requeued_and_resumes_when_run_again(tmp_path):
    words = "cluster=local", *TINY, "trainer.log_every=1", f"run_dir={tmp_path}"
    with subprocess.Popen([sys.executable, "train.py", *words, "seed=0,1", "trainer.max_steps=40"], cwd=ROOT) as sweep:
        while not any(logged_steps(run) for run in tmp_path.glob("*seed=0*")):
            assert sweep.poll() is None
            time.sleep(0.01)
        for task in psutil.Process(sweep.pid).children(recursive=True):
            if any(file.path.endswith(".lock") and "seed=0" in file.path for file in task.open_files()):
                task.send_signal(signal.SIGUSR2)  # SLURM's notice
    assert sweep.returncode == 0
    assert "Stopped by a signal" in "".join(path.read_text() for path in tmp_path.glob(".submitit/*/*.err"))
    runs = sorted(tmp_path.glob("*seed=*"))
    before = [read_log(run) for run in runs]
    assert gpa("train", *words, "seed=0", "trainer.max_steps=42") is None
    assert [read_log(run)[:40] for run in runs] == before
    assert [int(last_checkpoint(run)["optimiser.generator.to_rgb.0.conv.bias.step"]) for run in runs] == [42, 40]
