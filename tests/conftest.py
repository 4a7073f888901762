import os
import shutil
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from playwright.sync_api import sync_playwright

from gpa.downloads import Download
from tests import datasets
from tests.runs import gpa
from tests.weights import save_resnet50

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Both reach the processes that tests start. Only scripts/test_gpu.sh shows the tests a GPU.
GPU = os.environ.get("GPA_TEST_DEVICE")
os.environ |= {"GPA_OFFLINE": "1", "ORT_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
os.environ |= {} if GPU else {"CUDA_VISIBLE_DEVICES": ""}

# Autograd counts the devices in its first pass. Fake tensors add one, and its thread would break all later forks.
torch.ones((), requires_grad=True).backward()

SAMPLES = Path(os.environ.get("GPA_SAMPLE_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not GPU:
        pytest.skip("scripts/test_gpu.sh runs it")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _own_cache(monkeypatch, tmp_path):
    monkeypatch.setattr("gpa.evaluation.evaluate.default_cache", lambda: tmp_path / "cache")


@pytest.fixture
def program():
    """Finds the first of some programs. Without any the test skips, or under GPA_REQUIRE_PROGRAMS fails."""

    def find(*names):
        give_up = pytest.fail if os.environ.get("GPA_REQUIRE_PROGRAMS") else pytest.skip
        return next(filter(None, map(shutil.which, names)), None) or give_up(f"{names[0]} is not on PATH")

    return find


@pytest.fixture
def browser(program):
    chromium = os.environ.get("GPA_CHROMIUM") or program("chromium", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="session")
def samples():
    """Real photos and keypoint files, which may not be redistributed."""
    if not SAMPLES.is_dir():
        pytest.skip("the real sample data is absent; GPA_SAMPLE_DATA names its folder")
    return SAMPLES


@pytest.fixture
def offline(monkeypatch):
    """No weights are in the cache, as on a fresh cluster node."""
    monkeypatch.setattr(Download, "cached", lambda _: None)


@pytest.fixture
def online(monkeypatch):
    """For a test that needs a download, or has pointed it at a mock."""
    monkeypatch.delenv("GPA_OFFLINE")


@pytest.fixture
def point_at(monkeypatch, tmp_path):
    """Sends the hub's client to a port on loopback, with an empty cache and no token."""
    from huggingface_hub import constants, file_download  # after its telemetry is switched off

    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
    monkeypatch.setattr(constants, "HF_HUB_ETAG_TIMEOUT", 10)
    monkeypatch.setattr("time.sleep", lambda _: None)  # the client waits between its attempts
    monkeypatch.delenv("GPA_OFFLINE", raising=False)

    def point(port):
        monkeypatch.setattr(constants, "ENDPOINT", address := f"http://127.0.0.1:{port}")
        template = address + "/{repo_id}/resolve/{revision}/{filename}"
        for module in (constants, file_download):  # some releases copy it at import
            monkeypatch.setattr(module, "HUGGINGFACE_CO_URL_TEMPLATE", template, raising=False)
        assert file_download.hf_hub_url("ann/figures", "file").startswith(address)

    return point


@pytest.fixture
def tf32():
    """TF32 switched on from outside, as NVIDIA's containers have it."""
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.fixture(scope="session")
def resnet18(tmp_path_factory):
    """The options for a perceptual network with random weights."""
    path = save_resnet50(tmp_path_factory.mktemp("resnet") / "resnet18.safetensors", "resnet18")
    return "perceptual=resnet18", f"perceptual.weights={path}"


@pytest.fixture(scope="session")
def bundle(tmp_path_factory):
    """MediaPipe's real weights."""
    from tests.landmarker import make_bundle

    return make_bundle(tmp_path_factory.mktemp("landmarker"))


@pytest.fixture(scope="session")
def guided_run(tmp_path_factory):
    """Hardly trained, but the guide makes it draw the figure already. Its data is in PATN's layout, in `../data`."""
    folder = tmp_path_factory.mktemp("guided")
    datasets.write_patn(folder / "data", datasets.figures(outfits=8, first=10), "train")
    datasets.write_patn(folder / "data", datasets.figures(outfits=2))
    words = "guide=limbs", "model.channels=[8,8,8]", f"data.root={folder / 'data'}", "trainer.max_steps=3"
    assert gpa("train", *words, f"run_dir={folder / 'run'}") is None
    return folder / "run"
