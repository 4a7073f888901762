import pytest

import gpa
from gpa.data.figures import figure_split
from tests.datasets import write_openpose


@pytest.fixture(scope="session")
def model(guided_run):
    return gpa.load(guided_run)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """photo.png with its keypoints, and pose.json, in the working directory."""
    photo, other = figure_split("test", (240, 320)).photos[:2]
    photo.image().save(tmp_path / "photo.png")
    write_openpose(tmp_path / "photo_keypoints.json", photo.pose)
    write_openpose(tmp_path / "pose.json", other.pose)
    monkeypatch.chdir(tmp_path)
    return tmp_path
