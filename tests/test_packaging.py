import os
import shutil
import subprocess
import zipfile

import pytest

from tests.runs import ROOT, TINY, python

LINKED = ("configs", "data", "losses", "models")


def build_wheel(source, **environment):
    """Built from a copy without the links in gpa/, as on a system that has none."""
    for name in ("gpa", *LINKED):
        ignored = "__pycache__", "*.so", *(LINKED if name == "gpa" else ())
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns(*ignored))
    for path in [*ROOT.glob("*.py"), ROOT / "pyproject.toml", ROOT / "README.md", ROOT / "LICENSE"]:
        shutil.copy(path, source)
    setup = source / "setup.py"
    setup.write_text(setup.read_text().replace("-O3", "-O0"))  # the other tests run the optimised kernels
    code = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    done = python("-c", code, cwd=source, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return zipfile.ZipFile(next(source.glob("dist/*.whl")))


def installed(wheel, folder):
    """Options that make a new Python import gpa from the wheel alone."""
    wheel.extractall(folder / "site")
    return {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder / "site")}}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built without a compiler."""
    return build_wheel(tmp_path_factory.mktemp("source"), CC="absent", CXX="absent")


def test_the_wheel_has_every_source_and_config_file_and_only_the_gpa_package(wheel):
    files = [path.relative_to(ROOT) for name in ("gpa", *LINKED) for path in (ROOT / name).rglob("*") if path.is_file()]
    expected = {
        path.as_posix() if path.parts[0] == "gpa" else f"gpa/{path.as_posix()}"
        for path in files
        if path.suffix not in (".pyc", ".so")
    }
    assert {name for name in wheel.namelist() if ".dist-info/" not in name and not name.endswith(".so")} == expected


def test_the_wheel_trains_natively_and_evaluates_from_another_folder(tmp_path):
    options = installed(build_wheel(tmp_path / "source"), tmp_path)
    assert str(tmp_path) in python("-c", "import gpa.data; print(gpa.data.__file__)", **options).stdout
    for words in (
        ["train", *TINY, "trainer.max_steps=1", "trainer.backend=native", "run_dir=r"],
        ["evaluate", "checkpoint=r", "metrics=[l1]"],
    ):
        done = python("-m", "gpa", *words, **options)
        assert done.returncode == 0, done.stderr
    assert "copy_source" in done.stdout


def test_without_a_compiler_the_wheel_still_works_and_says_so_once(wheel, tmp_path):
    options = installed(wheel, tmp_path)
    done = python("-m", "gpa", "train", *TINY, "trainer.max_steps=2", **options)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Install a C++17 compiler") == 1


def test_the_docs_small_paper_runs_on_the_wheel_and_its_table_compiles(wheel, tmp_path):
    script = shutil.copy(ROOT / "examples/small_paper.py", tmp_path)
    assert len((ROOT / "examples/small_paper.py").read_text().splitlines()) < 150
    tiny = *TINY, "trainer.max_steps=1", "loss.adversarial=0", "loggers.tensorboard=null", "validation.metrics=[l1]"
    done = python(script, "paper", *tiny, **installed(wheel, tmp_path))
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(": SSIM") == 4
    rows = [line for line in done.stdout.splitlines() if line.startswith(("Ours &", "Pivot &"))]
    assert len(rows) == 2 and all("pm" in row and "--" not in row.split("&")[3] for row in rows), done.stdout
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is absent")
    latex = "pdflatex", "-halt-on-error", "report.tex"
    assert subprocess.run(latex, cwd=tmp_path / "paper/report", capture_output=True).returncode == 0
