import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SAMPLES = Path(os.environ.get("GPA_SAMPLE_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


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
