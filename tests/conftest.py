import os
import shutil
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from playwright.sync_api import sync_playwright

from tests import datasets
from tests.runs import gpa

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SAMPLES = Path(os.environ.get("GPA_SAMPLE_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _own_cache(monkeypatch, tmp_path):
    monkeypatch.setattr("gpa.evaluation.evaluate.default_cache", lambda: tmp_path / "cache")


@pytest.fixture
def browser():
    if not (program := os.environ.get("GPA_CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not on PATH; GPA_CHROMIUM names it")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="session")
def samples():
    """Real photos and keypoint files, which may not be redistributed."""
    if not SAMPLES.is_dir():
        pytest.skip("the real sample data is absent; GPA_SAMPLE_DATA names its folder")
    return SAMPLES


@pytest.fixture
def offline(monkeypatch, tmp_path_factory):
    """Downloads fail, as on a cluster node without a network."""

    def refuse(*args, **kwargs):
        raise OSError("no network")

    monkeypatch.setenv("TORCH_HOME", str(tmp_path_factory.mktemp("torch")))
    monkeypatch.setattr(torch.hub, "download_url_to_file", refuse)
    monkeypatch.setattr("gpa.pretrained._from_hub", refuse)


@pytest.fixture(scope="session")
def guided_run(tmp_path_factory):
    """Hardly trained, but the guide makes it draw the figure already. Its data is in PATN's layout, in `../data`."""
    folder = tmp_path_factory.mktemp("guided")
    datasets.write_patn(folder / "data", datasets.figures(outfits=8, first=10), "train")
    datasets.write_patn(folder / "data", datasets.figures(outfits=2))
    words = "guide=limbs", "model.channels=[8,8,8]", f"data.root={folder / 'data'}", "trainer.max_steps=3"
    assert gpa("train", *words, f"run_dir={folder / 'run'}") is None
    return folder / "run"
