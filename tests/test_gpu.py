"""The product on a real GPU, run by scripts/test_gpu.sh. With GPA_TEST_DEVICE=cpu they try themselves out on a CPU."""

import json
import os

import numpy as np
import pytest
import torch

import gpa as library
from gpa.data.figures import figure_split
from tests.runs import FULL, gpa, python, read_log

pytestmark = pytest.mark.gpu
DEVICE = os.environ.get("GPA_TEST_DEVICE")
WORDS = *(word for word in FULL if word != "guide=none"), f"trainer.device={DEVICE}", "trainer.workers=0"


@pytest.mark.parametrize("precision", ["fp32", "bf16", "fp16"])
@pytest.mark.parametrize("model", ["guide=none recipe=paper", "guide=none recipe=quick", "guide=limbs recipe=quick"])
def test_training_learns_and_resumes_in_each_precision(model, precision, tf32, tmp_path):
    if DEVICE == "cuda" and precision == "bf16" and not torch.cuda.is_bf16_supported(including_emulation=False):
        pytest.skip("this GPU has no bfloat16")
    words = (
        "train",
        *WORDS,
        *model.split(),
        f"trainer.precision={precision}",
        "trainer.log_every=20",
        f"run_dir={tmp_path}",
    )
    for steps in (40, 80):
        assert gpa(*words, "loss.adversarial=0.01", f"trainer.max_steps={steps}") is None
    log = read_log(tmp_path)
    assert [line["step"] for line in log] == [20, 40, 60, 80] and log[-1].get("skipped_steps", 0) < 20
    assert log[-1]["perceptual"] < log[0]["perceptual"]


def test_scores_and_morphs_are_the_cpus_whatever_tf32_says(guided_run, tf32, tmp_path):
    scores, images, (photo, other) = [], [], figure_split("test", (120, 160)).photos[:2]
    for device in (DEVICE, "cpu"):
        assert (
            gpa("evaluate", f"checkpoint={guided_run}", f"out={tmp_path}", "metrics=[l1,ssim]", f"device={device}")
            is None
        )
        scores.append([json.loads((tmp_path / "metrics.json").read_text())[name] for name in ("l1", "ssim")])
        model = library.load(guided_run, device=device)
        images.append(
            [np.asarray(model.morph(photo.image(), photo.pose, other.pose, frame=x), float) for x in ("auto", "photo")]
        )
    assert scores[0] == pytest.approx(scores[1], abs=1e-4)
    assert all(abs(a - b).mean() < 0.1 for a, b in zip(*images, strict=True))


@pytest.mark.parametrize("devices", [1, 2])
def test_the_doctor_passes(devices, tmp_path):
    if DEVICE == "cuda" and torch.cuda.device_count() < devices:
        pytest.skip("it needs two GPUs")
    words = *WORDS, "trainer.precision=auto", f"trainer.devices={devices}", f"run_dir={tmp_path}"
    assert (done := python("-m", "gpa", "doctor", *words)).returncode == 0, done.stdout
