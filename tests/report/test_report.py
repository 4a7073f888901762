import csv
import json
import shutil
import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams.hparams_plugin import HParamsPlugin
from werkzeug.test import Client

from gpa.models.model_file import load_model
from gpa.plain_text import as_csv, as_latex
from gpa.report.figure import side_by_side
from gpa.report.runs import collect
from gpa.report.tables import make_tables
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
    assert f"{statistics.mean(losses):.4f}" in line and rf"$\pm$\,{statistics.stdev(losses):.4f}}}" in line
    assert "attention.heads=3 does not divide" in (sweep / "out/index.html").read_text()
    assert {path.name for path in sweep.glob("out/*.pdf")} == {"memory-1.pdf", "kappa-1.pdf", "figure-1.pdf"}


def test_the_papers_table_has_methods_only_with_their_costs_size_and_budget(sweep):
    table, row = (sweep / "out/table-1.tex").read_text(), next(csv.DictReader((sweep / "out/table-1.csv").open()))
    names = [line.partition(" & ")[0] for line in table.splitlines() if " & " in line]
    assert (
        names[:3] == ["Method", r"GPA16\_2\_8", r"GPA16\_4\_8"] and names[3].startswith("Lead of") and len(names) == 5
    )
    assert r"Models draw at 32 $\times$ 32 px. Training budget: 4 examples." in table and "protocol patn" in table
    assert (
        "Params (M) & GFLOPs & Latency (ms)" in table and "Wrong source" in (sweep / "out/controls-1.tex").read_text()
    )
    model = load_model(min(sweep.glob("runs/*kappa=2*/model.safetensors")))[0]
    assert float(row["parameters_m"]) == sum(x.numel() for x in model.parameters()) / 1e6
    assert float(row["gflops"]) > 0 and float(row["latency_ms"]) > 0
    assert b"/Subtype /Image" not in (sweep / "out/memory-1.pdf").read_bytes()


def test_tensorboards_hparams_tab_has_each_runs_options_and_test_scores(sweep):
    runs = sorted(sweep.glob("runs/*kappa*"))
    events = EventMultiplexer().AddRunsFromDirectory(str(sweep / "runs")).Reload()
    context = TBContext(data_provider=MultiplexerDataProvider(events, str(sweep / "runs")))
    client = Client(HParamsPlugin(context).get_plugin_apps()["/session_groups"])
    groups = client.post(json={"sliceSize": 9, "allowedStatuses": ["STATUS_UNKNOWN"]}).json["sessionGroups"]
    shown = {
        (group["hparams"]["attention.kappa"], group["hparams"]["seed"]): x["value"]
        for group in groups
        for x in group["metricValues"]
        if x["name"]["group"].startswith("test-patn") and x["name"]["tag"] == "l1"
    }
    scores = [json.loads((run / "metrics.json").read_text())["l1"] for run in runs]
    assert shown == pytest.approx(dict(zip([(2, 0), (2, 1), (4, 0), (4, 1)], scores, strict=True)))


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
    words = "--compare", min(tmp_path.glob("r/*variant=pivot*")), "warp_alone (32 x 32)", "--evaluate", "metrics=[l1]"
    assert gpa("report", tmp_path / "r", "-o", tmp_path / "out", *words) is None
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
    (difference,) = csv.DictReader((tmp_path / "out/differences-1.csv").open())
    assert float(difference["difference"]) == pytest.approx(rows[difference["method"]] - whole)


def test_another_budget_is_marked_and_a_smaller_models_pictures_are_as_sharp(sweep, tmp_path):
    words = *TINY, "experiment=distortion", "perceptual=pyramid", f"data.root={sweep / 'data'}", "trainer.max_steps=1"
    assert gpa("train", *words, "model.height=16", "model.width=16", f"run_dir={tmp_path / 'small'}") is None
    assert gpa("evaluate", f"checkpoint={tmp_path / 'small'}", "metrics=[l1,test_loss]") is None
    for path in tmp_path.glob("small/examples/0-*"):  # as earlier releases stored them
        Image.open(path).reduce(2).save(path)
    results, _ = collect({tmp_path / "small": "A", min(sweep.glob("runs/*kappa*")): "B"}, print, again=False)
    for result in results:
        result.evaluation.protocol.pop("test_loss")
    (table,) = make_tables(results, lambda _: {})
    assert "Unequal training budgets: 2 examples (A); 4 examples (B)." in table.words.cautions
    assert "16 × 16 px (A); 32 × 32 px (B)" in table.words.caption
    assert {tile.height for pair in side_by_side(table, [], ()) for tiles in pair for tile in tiles.values()} == {256}


def test_the_page_stands_alone_and_names_stay_text(sweep, tmp_path, browser):
    shutil.copytree(next(sweep.glob("runs/*kappa*")), tmp_path / HOSTILE, ignore=shutil.ignore_patterns("config.yaml"))
    assert gpa("report", sweep / "runs", tmp_path / HOSTILE, "-o", tmp_path / "out") is None
    page = browser.new_page()
    page.set_content((tmp_path / "out/index.html").read_text())
    assert page.locator(".scores .method td", has_text="onerror").inner_text() == HOSTILE
    for width in (1280, 375):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert all((tmp_path / "out" / link.get_attribute("href")).is_file() for link in page.locator("a").all())
    assert page.locator("h2").first.inner_text() == "Summary" and page.locator("a").count() > 10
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
