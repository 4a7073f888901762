"""A report compares only what is comparable, says what is doubtful, and holds one result and no local path."""

import csv
import json
import shutil

import pytest

from gpa.evaluation.metrics import METRICS
from gpa.models.model_file import load_model, save_model
from gpa.plain_text import without_paths
from gpa.report.runs import collect
from tests.runs import ROOT, gpa

STORED = json.loads((ROOT / "tests/stored/v1/run/metrics.json").read_text())
CHECKED = {"overlap": {"status": "none", "pairs": 0}}


def report(folder, **results):
    """A report in folder/out, on a folder for each result: the stored one with these fields changed."""
    for name, fields in results.items():
        (folder / name).mkdir(exist_ok=True)
        (folder / name / "metrics.json").write_text(json.dumps(STORED | {"examples": 0} | fields))
        rows = [f"s{n},t{n},0.{n},o{n}" for n in range((STORED | fields)["pairs"])]
        (folder / name / "pairs.csv").write_text("\n".join(["source,target,l1,outfit", *rows]))
    return gpa("report", *(folder / name for name in results), "-o", folder / "out")


def rows_of(path):
    return list(csv.DictReader(path.open()))


def with_fid(digest, pairs=60):
    return {"pairs": pairs, "fid": 12.5, "real_sets": {"fid": {"split": "test", "images": 70, "digest": digest}}}


def test_overlap_and_its_want_of_a_check_are_marked_in_every_table(tmp_path, capsys):
    leaked = {"overlap": {"status": "allowed", "pairs": 2}, "l1": 0.001}
    assert report(tmp_path, fair=CHECKED, leaked=leaked, old={}) is None
    texts = [(tmp_path / "out" / name).read_text() for name in ("table-1.tex", "differences-1.tex", "index.html")]
    for text in (*texts, capsys.readouterr().out):
        shown = "".join(line for line in text.replace("\\_", "_").splitlines() if not line.startswith("%"))
        assert "(allow_overlap): leaked." in shown and "among the pairs: old." in shown
    assert "textbf" not in next(line for line in texts[0].splitlines() if line.startswith("leaked"))
    assert [row["overlap"] for row in rows_of(tmp_path / "out/table-1.csv")[:3]] == ["none", "allowed", "unchecked"]
    assert [row["reference_overlap"] for row in rows_of(tmp_path / "out/differences-1.csv")] == ["allowed", "unchecked"]


def test_a_caption_says_when_the_pairs_are_a_subset(tmp_path):
    assert report(tmp_path, a={"protocol": {"name": "standard", "max_pairs": 60}}) is None
    assert "a subset of the split" in (tmp_path / "out/table-1.tex").read_text()


@pytest.mark.parametrize(
    "other", [with_fid("b"), with_fid("a") | {"real_sets": {}}, with_fid("a") | {"pairs_digest": "x"}]
)
def test_other_real_photos_or_pairs_never_share_a_table(other, tmp_path):
    assert report(tmp_path, a=with_fid("a"), b=with_fid("a"), c=other) is None
    tables = [[x["model"] for x in rows_of(tmp_path / f"out/table-{n}.csv") if x["runs"] != "0"] for n in (1, 2)]
    assert tables == [["a", "b"], ["c"]]
    words = tmp_path / "a", tmp_path / "c", "--compare", "a", "c", "-o", tmp_path / "out"
    assert "no table has both, with the same pairs, real images" in gpa("report", *words)


def test_differences_are_the_leaders_and_its_lead_is_over_each_columns_best_other(tmp_path):
    scores = {"a": (0.9, 20, 0.3), "b": (0.8, 30, 0.1), "c": (0.7, 25, 0.2)}
    results = {name: CHECKED | dict(zip(("ssim", "psnr", "l1"), x, strict=True)) for name, x in scores.items()}
    assert report(tmp_path, **results) is None
    assert [x["method"] + x["reference"] for x in rows_of(tmp_path / "out/differences-1.csv")] == ["ba", "bc"]
    assert "Lead of b & $-$0.1000 & +5.00 & " in (tmp_path / "out/table-1.tex").read_text()
    assert "has no scores of blank" in gpa("report", tmp_path / "a", "--compare", "a", "blank", "-o", tmp_path / "out")


def test_every_metric_fits_a_printed_page(tmp_path, browser):
    wide = (
        CHECKED
        | dict.fromkeys(METRICS, -17.18)
        | {"pairs": 60, "intervals": {"model": dict.fromkeys(METRICS, (-18, -16))}}
    )
    assert report(tmp_path, **{"a" * 90: wide, "b": wide}) is None
    page = browser.new_page(viewport={"width": 688, "height": 900})  # A4 within its margins
    page.emulate_media(media="print")
    page.set_content((tmp_path / "out/index.html").read_text())
    assert (
        page.evaluate("Math.max(...[...document.querySelectorAll('td')].map(x => x.getBoundingClientRect().right))")
        <= 688
    )


def test_too_few_images_give_no_figure(tmp_path):
    assert report(tmp_path, a=with_fid("a", pairs=8), b={"pairs": 8, "dino_kid": -243.0}) is None
    assert not {"fid", "dino_kid"} & set(rows_of(tmp_path / "out/table-1.csv")[0])
    assert "<b>No FID.</b> It needs at least 50 images, and had 8." in (tmp_path / "out/index.html").read_text()


def test_a_second_report_leaves_nothing_of_the_first_and_a_users_page_is_kept(tmp_path):
    assert report(tmp_path, a={}, b={}, c={"pairs_digest": "x"}) is None
    (tmp_path / "out/notes.txt").write_text("mine")
    assert report(tmp_path, a={}) is None
    assert {x.name for x in tmp_path.glob("out/[!.]*")} == {
        "index.html",
        "report.tex",
        "table-1.csv",
        "table-1.tex",
        "controls-1.tex",
        "notes.txt",
    }
    shutil.rmtree(tmp_path / "out")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/index.html").write_text("mine")
    assert "index.html exists" in report(tmp_path, a={})
    assert [x.read_text() for x in (tmp_path / "out").iterdir()] == ["mine"]


def test_scores_of_other_weights_at_the_same_step_are_not_shown(guided_run, tmp_path):
    run = shutil.copytree(guided_run, tmp_path / "run")
    assert gpa("evaluate", f"checkpoint={run}", "metrics=[l1]", "max_pairs=1") is None
    generator, step = load_model(run / "model.safetensors")
    next(generator.parameters()).add_(1)
    save_model(run / "model.safetensors", generator, step)
    evaluated = []
    assert collect({run: ""}, evaluated.append, again=False) and evaluated == [run]
    (run / "config.yaml").unlink()
    results, failures = collect({run: ""}, evaluated.append, again=False)
    assert not results and "other weights" in failures[run]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("/home/Ann Lee/My Data/a.png: it is cut off and/or odd.", "a.png: it is cut off and/or odd."),
        ("Pass weights=~/w/x.pth data.root='/mnt/set' (../up/y.pth)", "Pass weights=x.pth data.root='set' (y.pth)"),
        ("/a/b and /c/d/e", "b and e"),
        ("https://example.org/a/b hf://ann/figures 1 / 2", "https://example.org/a/b hf://ann/figures 1 / 2"),
    ],
)
def test_a_message_loses_its_paths_and_nothing_else(text, shown):
    assert without_paths(text) == shown
