import csv
import json
import shutil
import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpa.plain_text import as_csv, as_latex
from tests import datasets
from tests.runs import TINY, gpa

HOSTILE = '=1+1 <img src=x onerror="document.title=1"> $a_b & 5% \\input{x}'


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    datasets.write_patn(folder / "data", datasets.figures(first=10), "train")
    datasets.write_patn(folder / "data", datasets.figures(outfits=2))
    words = "experiment=distortion", "perceptual=pyramid", f"data.root={folder / 'data'}", "trainer.max_steps=2"
    assert gpa("train", "-m", *TINY, *words, "attention.kappa=2,4", "seed=0,1", f"run_dir={folder / 'runs'}") is None
    assert gpa("train", "-m", *TINY, *words, "attention.heads=3", f"run_dir={folder / 'runs'}")
    assert gpa("report", folder / "runs", "-o", folder / "out", "--evaluate", "metrics=[l1,test_loss]") is None
    return folder


def test_seeds_are_averaged_under_the_papers_names_and_failures_are_listed(sweep):
    rows = {row["model"]: row for row in csv.DictReader((sweep / "out/table-1.csv").open())}
    losses = [json.loads(path.read_text())["test_loss"] for path in sweep.glob("runs/*kappa=4*/metrics.json")]
    controls = ["wrong_source (GPA16_2_8)", "wrong_source (GPA16_4_8)"]
    assert list(rows) == ["GPA16_2_8", "GPA16_4_8", "copy_source", "blank", *controls]
    assert [float(rows["GPA16_4_8"][x]) for x in ("runs", "test_loss", "test_loss_sd")] == pytest.approx(
        [2, statistics.mean(losses), statistics.stdev(losses)]
    )
    line = next(x for x in (sweep / "out/table-1.tex").read_text().splitlines() if x.startswith(r"GPA16\_4\_8 &"))
    assert f"{statistics.mean(losses):.4f}" in line and line.endswith(rf" $\pm$ {statistics.stdev(losses):.4f} \\")
    assert "attention.heads=3 does not divide" in (sweep / "out/index.html").read_text()
    assert {path.name for path in sweep.glob("out/*.png")} == {"memory-1.png", "kappa-1.png", "figure-1.png"}


def test_protocols_are_not_mixed_and_an_unfinished_run_is_left_out(sweep, tmp_path, capsys):
    shutil.copytree(sweep / "runs", tmp_path / "runs")
    first, second, *_ = sorted(tmp_path.glob("runs/*kappa*"))
    assert gpa("evaluate", f"checkpoint='{first}'", "protocol=standard", "metrics=[l1,test_loss]") is None
    config = second / "config.yaml"
    config.write_text(config.read_text().replace("max_steps: 2", "max_steps: 9"))
    assert gpa("report", tmp_path / "runs", "-o", tmp_path / "out") is None
    assert "has not finished" in capsys.readouterr().out
    tables = [path.read_text() for path in sorted(tmp_path.glob("out/table*.tex"))]
    assert [("protocol standard" in x, r"GPA16\_2" in x, r"GPA16\_4" in x) for x in tables] == [
        (True, True, False),
        (False, False, True),
    ]


def test_runs_with_the_same_seed_are_not_averaged(sweep, tmp_path):
    for name in ("fp32", "bf16"):
        config = shutil.copytree(min(sweep.glob("runs/*kappa*")), tmp_path / name) / "config.yaml"
        text = config.read_text().replace("precision: fp32", f"precision: {name}")
        config.write_text(text.replace("log_every: 50", f"log_every: {name[2:]}"))
    assert gpa("report", tmp_path / "fp32", tmp_path / "bf16", "-o", tmp_path / "out") is None
    names = [row["model"] for row in csv.DictReader((tmp_path / "out/table-1.csv").open())]
    assert names[:2] == ["GPA16_2_8 (trainer.precision=fp32)", "GPA16_2_8 (trainer.precision=bf16)"]


def test_guides_that_warp_differently_each_have_their_baseline(sweep, tmp_path):
    words = *TINY, "perceptual=pyramid", f"data.root={sweep / 'data'}", "trainer.max_steps=1", "guide=limbs", "seed=0"
    assert gpa("train", "sweep=guide_parts", *words, "variant=pivot,no_warp,no_scene", f"run_dir={tmp_path}/r") is None
    assert gpa("report", tmp_path / "r", "-o", tmp_path / "out", "--evaluate", "metrics=[l1]") is None
    rows = {row["model"]: float(row["l1"]) for row in csv.DictReader((tmp_path / "out/table-1.csv").open())}
    whole, bare = (
        json.loads(next(tmp_path.glob(f"r/*variant={name}*/metrics.json")).read_text())["baselines"]["warp_alone"]["l1"]
        for name in ("pivot", "no_scene")
    )
    assert whole != bare
    assert {name: x for name, x in rows.items() if name.startswith("warp")} == {
        "warp_alone (32 x 32)": whole,
        "warp_alone (32 x 32, no scene)": bare,
    }


def test_the_page_stands_alone_and_names_stay_text(sweep, tmp_path, browser):
    shutil.copytree(next(sweep.glob("runs/*kappa*")), tmp_path / HOSTILE, ignore=shutil.ignore_patterns("config.yaml"))
    assert gpa("report", sweep / "runs", tmp_path / HOSTILE, "-o", tmp_path / "out") is None
    page = browser.new_page()
    page.set_content((tmp_path / "out/index.html").read_text())
    assert page.locator(".scores .method td", has_text="onerror").inner_text() == HOSTILE
    for width in (1280, 375):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("document.images.length > 20 && [...document.images].every(x => x.naturalWidth > 50)")
    assert f"'{HOSTILE}" in [row[0] for row in csv.reader((tmp_path / "out/table-1.csv").open())]
    assert r"\$a\_b \& 5\% \textbackslash{}input\{x\}" in (tmp_path / "out/table-1.tex").read_text()


@given(st.text("=+-@ \t\r\n\"',;a\\{}$%"))
def test_no_text_becomes_a_formula_another_cell_or_a_command(text):
    ((cell, number),) = csv.reader(as_csv([[text, -1.5]]).splitlines())
    assert not cell.lstrip().startswith(("=", "+", "-", "@")) and number == "-1.5"
    latex = as_latex(text).replace(r"\textbackslash{}", "")
    for mark in "{}$%":
        latex = latex.replace(f"\\{mark}", "")
    assert not set(latex) & set("\\{}$%\n")
