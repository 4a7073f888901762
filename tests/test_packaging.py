import os
import shutil
import zipfile

import pytest

from tests.runs import ROOT, TINY, python

LINKED = ("configs", "data", "losses", "models")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from a copy without the links in gpa/, as on a system that has none."""
    source = tmp_path_factory.mktemp("source")
    for name in ("gpa", *LINKED):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "*.so", *LINKED))
    for path in [*ROOT.glob("*.py"), ROOT / "pyproject.toml", ROOT / "README.md", ROOT / "LICENSE"]:
        shutil.copy(path, source)
    done = python("-c", "from setuptools import build_meta; build_meta.build_wheel('dist')", cwd=source)
    assert done.returncode == 0, done.stderr
    return zipfile.ZipFile(next(source.glob("dist/*.whl")))


def test_the_wheel_has_every_source_and_config_file_and_only_the_gpa_package(wheel):
    files = [path.relative_to(ROOT) for name in ("gpa", *LINKED) for path in (ROOT / name).rglob("*") if path.is_file()]
    expected = {
        path.as_posix() if path.parts[0] == "gpa" else f"gpa/{path.as_posix()}"
        for path in files
        if path.suffix not in (".pyc", ".so")
    }
    assert {name for name in wheel.namelist() if ".dist-info/" not in name and not name.endswith(".so")} == expected


def test_the_wheel_trains_and_evaluates_from_another_folder(wheel, tmp_path):
    wheel.extractall(tmp_path / "site")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path) in python("-c", "import gpa.data; print(gpa.data.__file__)", **options).stdout
    for words in (["train", *TINY, "trainer.max_steps=1", "run_dir=r"], ["evaluate", "checkpoint=r", "metrics=[l1]"]):
        done = python("-m", "gpa", *words, **options)
        assert done.returncode == 0, done.stderr
    assert "copy_source" in done.stdout
