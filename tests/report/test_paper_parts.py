"""What goes from a report into a paper, for two methods' saved outputs."""

import csv
import json
import re
import subprocess

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageFilter

from gpa.errors import UserError
from gpa.plain_text import as_latex
from gpa.report.differences import paired_difference
from gpa.report.published import read_published
from gpa.report.runs import Result, read_evaluation
from gpa.report.tables import make_tables
from gpa.report.vocabulary import COLUMNS
from tests import datasets
from tests.runs import ROOT, gpa

SAMPLE = datasets.figures(outfits=10)
NAME = r"$x_1 & 5% \input{y} <b>"
RED = 250, 10, 20
BRIGHTNESS = """
class Brightness:
    higher_is_better = True

    def __call__(self, sample):
        return sample.output.mean((1, 2, 3))
"""


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    """The folders `sharp` and `blurred` hold scores. The fifth output of `blurred`, which is no example, is red."""
    folder = tmp_path_factory.mktemp("paper")
    root = datasets.write_patn(folder / "data", SAMPLE)
    (folder / "brightness.py").write_text(BRIGHTNESS)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        for name, radius in (("sharp", 1), ("blurred", 4)):
            (outputs := folder / f"{name}-outputs").mkdir()
            for n, (_, target) in enumerate(SAMPLE.pairs):
                image = SAMPLE.images[target].filter(ImageFilter.BoxBlur(radius))
                (Image.new("RGB", image.size, RED) if (name, n) == ("blurred", 4) else image).save(outputs / f"{n}.bmp")
            words = f"generated={outputs}", "naming=INDEX", f"data.root={root}", f"out={folder / name}"
            extra = "+extra_metrics.my_light={_target_:brightness.Brightness}"
            assert gpa("evaluate", *words, "metrics=[psnr,l1,garment_delta_e]", extra) is None
    return folder


@pytest.fixture(scope="module")
def report(scored):
    words = f"Ours={scored / 'sharp'}", f"{NAME}={scored / 'blurred'}", "--pairs", "5", "--compare", "Ours", NAME
    published = 'method,psnr,source,cite,protocol\nPG_2,99.5,"Ma et al., 2017",ma_2017,\nOther,9,,,cfld'
    (scored / "published.csv").write_text(published)
    assert gpa("report", *words, "--published", scored / "published.csv", "-o", scored / "report") is None
    return scored / "report"


def test_the_latex_has_the_usual_names_arrows_and_the_best_in_bold(scored, report):
    sharp, blurred = (json.loads((scored / name / "metrics.json").read_text()) for name in ("sharp", "blurred"))
    lines = (report / "table-1.tex").read_text().splitlines()
    assert lines[3].startswith(r"\caption{DeepFashion, 10 test pairs, protocol patn")
    header, cited, ours, theirs, lead, interval = (line for line in lines if " & " in line)
    columns = r"PSNR\,$\uparrow$ & L1\,$\downarrow$ & Garment $\Delta$E\,$\downarrow$ & my\_light\,$\uparrow$"
    assert header == rf"Method & {columns} \\"
    assert (
        cited == r"PG\_2$^\dagger$~\cite{ma_2017} & 99.5 & -- & -- & -- \\" and "Cited from Ma et al., 2017" in lines[3]
    )
    assert ours.startswith(rf"Ours & \textbf{{{sharp['psnr']:.2f}}} & \textbf{{{sharp['l1']:.4f}}} & ")
    assert sharp["my_light"] > blurred["my_light"] and ours.count("textbf") == 4
    assert f" & {blurred['psnr']:.2f} & " in theirs and "textbf" not in theirs
    assert lead.startswith(f"Lead of Ours & +{sharp['psnr'] - blurred['psnr']:.2f} & ")
    assert "fewer than 30 outfits" in lines[3]
    psnr = next(csv.DictReader((report / "differences-1.csv").open()))
    assert f"[{float(psnr['low']):+.2f}, {float(psnr['high']):+.2f}]" in interval


def test_the_latex_compiles_and_a_name_stays_text_in_it_and_in_the_figure(report, tmp_path, program):
    program("pdflatex"), program("pdftotext")
    pasted = (report / "table-1.tex").read_text() + as_latex("αβγδεζηθικλμνξπρστυφχψω ΓΔΘΛΞΠΣΦΨΩ ≤ ≥ → é “ ”")
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{pasted}\end{{document}}"
    )
    for source in (tmp_path / "a.tex", "report.tex"):
        command = ["pdflatex", "-halt-on-error", "-output-directory", tmp_path, source]
        log = subprocess.run(command, cwd=report, check=True, capture_output=True, stdin=subprocess.DEVNULL).stdout
    assert b"Overfull" not in log
    for pdf in (tmp_path / "a.pdf", tmp_path / "report.pdf", report / "figure-1.pdf"):
        text = subprocess.run(["pdftotext", "-raw", pdf, "-"], check=True, capture_output=True, text=True).stdout
        assert re.sub(r"[\s_]", "", NAME) in re.sub(r"[\s_]", "", text)  # LaTeX draws _ as a rule


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Title\nModel;SSIM ↑;Mask-SSIM;fid\n\nA;0,760;–;8.1±0.2\n", {"ssim": "0.760", "fid": "8.1 ± 0.2"}),
        ("method;ssim;fid\nA;0,767;13,05 ± 0,125", {"ssim": "0.767", "fid": "13.05 ± 0.125"}),
        ('method,fid\nA,"1,234"', "line 2: fid is 1,234, whose comma may mark thousands or decimals"),
        ("method;fid\nA;8,1 ± 12,345", "whose comma may mark thousands or decimals"),
        ("name,ssim\nA,1", "no column called method"),
        ("method,sim\nA,1", "sim is no known column"),
        ("method,ssim\nA,nan", "line 2: ssim is nan, which is no number"),
        ("method,ssim\nA,0,76", "line 2: it needs a method with figures, and a heading for each cell"),
        ("method,ssim\n", "it has no rows"),
        ("method,cite\nA,x}\\input{y", "is no BibTeX key"),
    ],
)
def test_published_figures_keep_their_digits_or_are_refused_with_their_line(text, expected, tmp_path):
    (path := tmp_path / "published.csv").write_text(text, "utf-16")
    if isinstance(expected, dict):
        assert [row.citation.figures for row in read_published(path, COLUMNS)] == [expected]
    else:
        with pytest.raises(UserError, match=expected):
            read_published(path, COLUMNS)


def test_the_figure_shows_the_chosen_pair_under_each_method(report):
    figure = np.asarray(Image.open(report / "figure-1.png").convert("RGB"))
    red = [(column == RED).all(2).mean() > 0.5 for column in np.array_split(figure, 5, axis=1)]
    assert red == [False, False, False, True, False]  # source, pose, two methods, truth
    assert figure.shape[0] < figure.shape[1] / 2


def test_the_difference_is_that_of_the_two_means(scored, report):
    sharp, blurred = (json.loads((scored / name / "metrics.json").read_text()) for name in ("sharp", "blurred"))
    rows = {row["metric"]: row for row in csv.DictReader((report / "differences-1.csv").open())}
    for name in ("psnr", "l1", "my_light"):
        assert float(rows[name]["difference"]) == pytest.approx(sharp[name] - blurred[name])
    assert (rows["l1"]["outfits"], float(rows["l1"]["high"]) < 0) == ("10", True)


def test_cited_metrics_push_no_measured_one_out_of_the_papers_table(scored, tmp_path):
    (path := tmp_path / "published.csv").write_text("method,fid,lpips,ssim,lpips_vgg\nPG2,1,2,3,4")
    result = Result(scored / "sharp", read_evaluation(scored / "sharp"))
    (table,) = make_tables([result], lambda _: {}, cited=read_published(path, COLUMNS))
    assert set(table.printed) == {*result.evaluation.values, "fid", "lpips", "ssim", "lpips_vgg"}


@given(st.integers(0, 1000), st.integers(2, 9))
@settings(max_examples=5)
def test_repeating_an_outfits_pairs_does_not_narrow_the_interval(seed, repeats):
    values, outfits = np.random.default_rng(seed).normal(1, 2, 100), np.arange(100).astype(str)
    found = paired_difference(np.append(values.repeat(repeats), np.nan), [*outfits.repeat(repeats), "unscored"])
    sem = scipy.stats.sem(values)
    assert found.interval == pytest.approx(scipy.stats.norm.interval(0.95, values.mean(), sem), abs=0.15 * sem)
    assert (found.pairs, found.outfits) == (100 * repeats, 100)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--pairs", "11"], "Give a number from 1 to 10, or a name such as fashionWOMEN"),
        (["--compare", "sharp", "theirs"], "two rows among: blurred, sharp"),
        (["--metrics", "l1", "fid"], "--metrics fid: no result has that score. Choose among psnr, l1"),
    ],
)
def test_a_choice_that_names_nothing_is_refused(words, message, scored, tmp_path):
    assert message in gpa("report", scored / "sharp", scored / "blurred", "-o", tmp_path / "out", *words)
    assert not (tmp_path / "out").exists()


def test_scores_of_the_first_release_get_a_table_of_their_own(tmp_path):
    """The stored result, beside one that differs from it in nothing but the revision."""
    stored = json.loads((ROOT / "tests/stored/v1/run/metrics.json").read_text())
    newer = stored | {"protocol": stored["protocol"] | {"revision": 2}, "unavailable": {"fid": "It needs a file."}}
    for name, content in (("old", stored), ("new", newer)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "metrics.json").write_text(json.dumps(content))
    assert gpa("report", tmp_path / "old", tmp_path / "new", "-o", tmp_path / "out") is None
    tables = [(tmp_path / f"out/table-{n}.tex").read_text() for n in (1, 2)]
    assert [("earlier release" in x, "\nold &" in x, "\nnew &" in x) for x in tables] == [
        (True, True, False),
        (False, False, True),
    ]
    page = (tmp_path / "out/index.html").read_text()
    assert (
        "<b>No FID.</b> It needs a file." in page and "No method beats the baseline “White image” on SSIM, L1" in page
    )
    assert "{:.4f} to {:.4f}".format(*stored["intervals"]["wrong_source"]["l1"]) in page
