import csv
import json
import re
import shutil

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFilter, ImageOps
from playwright.sync_api import expect

from gpa.data.figures import figure_split
from gpa.marking import save_generated
from gpa.study.rates import Rate
from tests.runs import gpa


@pytest.fixture
def folders(tmp_path):
    for name in ("real", "ours", "theirs"):
        (tmp_path / name).mkdir()
    for photo in figure_split("test", (48, 64)).photos[:80]:
        photo.image().save(tmp_path / f"real/{photo.stem}.jpg", comment="a camera")
        photo.image().filter(ImageFilter.BLUR).save(tmp_path / f"ours/{photo.stem}.png")
        photo.image().resize((96, 128)).save(tmp_path / f"theirs/{photo.stem}.webp")
    return tmp_path


def make(folder, *words):
    words = "--real", folder / "real", "--method", f"@ours={folder / 'ours'}", "-o", folder / "study", *words
    return gpa("study", "make", *words) or json.loads((folder / "study.key.json").read_text())["tasks"]


def test_the_folder_has_the_papers_counts_and_gives_nothing_away(folders):
    tasks = make(folders, "--method", folders / "theirs")
    kinds = [(x["set"], x["truth"], x["golden"]) for x in tasks.values()]
    counts = [kinds.count((2, truth, golden)) for golden in (False, True) for truth in ("real", "generated")]
    assert counts == [55, 55, 23, 22]
    paths = sorted(folders.glob("study/images/*"))
    assert [row["task"] for row in csv.DictReader((folders / "study/tasks.csv").open())] == list(tasks)
    looks = {
        (x.size, str(x.quantization), str(x.info), path.stat().st_mtime) for path in paths for x in [Image.open(path)]
    }
    assert (len(paths), len(looks)) == (310, 1)
    texts = "".join((folders / "study" / name).read_text() for name in ("index.html", "tasks.csv"))
    assert not any(word in texts for word in ("figure0", "@ours", "theirs", "golden"))
    assert "answers may depend on it" in make(folders)


def test_too_few_images_and_a_key_inside_the_folder_are_refused(folders):
    assert "has 80 images, and the study needs 123" in make(folders, "--images", "100")
    assert "participants get" in make(folders, "--key", folders / "study/key.json")
    assert not (folders / "study").exists()


@pytest.mark.parametrize("fault", ["below", "copied", "named", "marked"])
def test_outputs_among_the_real_images_are_refused(fault, folders):
    output = next(folders.glob("ours/*"))
    if fault == "copied":
        shutil.copy(output, folders / "real/plain.png")
    elif fault == "named":
        Image.open(output).save(folders / "real/a_2_b_vis.jpg")
    elif fault == "marked":
        save_generated(folders / "real/plain.jpg", Image.open(output))
    words = ("--real", folders) if fault == "below" else ("--images", "80", "--golden", "1")
    assert "which is a method's output" in make(folders, *words)
    assert not (folders / "study").exists()


@pytest.mark.parametrize(("size", "bars"), [((176, 256), 0), ((176, 256), 40), ((64, 128), 0)])
def test_stretched_outputs_are_shown_in_the_real_images_shape(size, bars, tmp_path):
    """A disc on a dark wall stays round."""
    picture = Image.new("RGB", size, "navy")
    ImageDraw.Draw(picture).circle((size[0] / 2, size[1] / 2), 25, "yellow")
    for name, image in (("real", ImageOps.expand(picture, (bars, 0), "white")), ("ours", picture.resize((256, 256)))):
        (tmp_path / name).mkdir()
        image.save(tmp_path / name / "a.png")
    tasks = make(tmp_path, "--images", "1", "--golden", "0")
    discs = [np.asarray(Image.open(tmp_path / f"study/images/{name}.jpg"))[..., 0] > 128 for name in tasks]
    assert [(disc.any(0).sum(), disc.any(1).sum()) for disc in discs] == [pytest.approx((51, 51), abs=2)] * 2


def test_outputs_of_an_unknown_shape_are_refused(folders):
    for path in folders.glob("ours/*"):
        Image.open(path).resize((32, 64)).save(path)
    assert "no real image has its shape" in make(folders)


def test_wilsons_interval():
    assert Rate(81, 263).interval == pytest.approx((0.2553, 0.3662), abs=5e-5)  # Newcombe (1998), table II


def test_a_study_taken_in_the_browser_gives_the_rates_that_its_answers_imply(folders, browser, capsys):
    tasks, other = make(folders, "--images", "4", "--golden", "5"), {"real": "generated", "generated": "real"}
    ordinary = {truth: [n for n, x in tasks.items() if (x["truth"], x["golden"]) == (truth, False)] for truth in other}
    golden = [name for name, task in tasks.items() if task["golden"]]
    mistakes = {
        '=Ann "<b>", é': {*ordinary["real"][:1], *ordinary["generated"][:3], *golden[:2]},  # passes with just 60 %
        "Careless": {*ordinary["real"], *golden[:3]},
    }
    for number, (participant, wrong) in enumerate(mistakes.items()):
        page = browser.new_page()
        page.clock.install(time=0)
        page.clock.pause_at(1)
        page.goto((folders / "study/index.html").as_uri())
        page.fill("#participant", participant)
        page.click("#start")
        for count in range(len(tasks)):
            expect(page.locator("#count")).to_have_text(f"Image {count + 1} of 13")
            expect(page.locator("#image")).to_be_visible()
            name = page.get_attribute("#image", "src")[7:-4]
            page.clock.run_for(3900)
            if count == 3:
                page.reload()
            if count == 5:  # back under another spelling of the name
                page.click("#again")
                page.fill("#participant", participant.swapcase().replace(" ", "  "))
                page.click("#start")
                expect(page.locator("#name")).to_have_text(participant)
            expect(page.locator("#image")).to_be_visible()
            assert page.get_attribute("#image", "src")[7:-4] == name
            page.clock.run_for(200)
            expect(page.locator("#image")).to_be_hidden()
            page.clock.run_for(500)
            page.dblclick(f"#{other[tasks[name]['truth']] if name in wrong else tasks[name]['truth']}")
        page.reload()
        with page.expect_download() as download:
            page.click("#save")
        for copy in "ab":
            download.value.save_as(folders / f"answers/{number}{copy}.csv")
    rows = list(csv.DictReader((folders / "answers/0a.csv").open(encoding="utf-8-sig")))
    assert sorted(row["task"] for row in rows) == sorted(tasks)
    assert rows[0]["participant"] == '\'=Ann "<b>", é'

    assert gpa("study", "score", folders / "study.key.json", folders / "answers", "-o", folders / "rates.csv") is None
    assert "Left out Careless: 2 of 5" in capsys.readouterr().out
    (row,) = csv.DictReader((folders / "rates.csv").open())
    assert [row[x] for x in ("method", "r2g", "g2r", "r2g_answers")] == ["'@ours", "0.25", "0.75", "4"]


def test_answers_saved_by_a_spreadsheet_count_and_doubtful_ones_are_refused(folders, capsys):
    tasks = make(folders, "--images", "2", "--golden", "0")
    lines = ["Results", "Answer;TASK;Participant", ";;", *(f"Real;{name};Zoë" for name in tasks)]

    def score(*more):
        (folders / "a.csv").write_bytes("\r\n".join([*lines, *more]).encode("cp1252"))
        return gpa("study", "score", folders / "study.key.json", folders / "a.csv")

    assert score() is None
    assert capsys.readouterr().out.splitlines()[-1].split()[1::5] == ["0.000", "1.000"]
    assert "line 8: 'Zoë' has answered" in score(f"generated;{next(iter(tasks))};Zoë")
    assert "'Zoë' has answered" in score(f"generated;{next(iter(tasks))};ZOË")
    assert "not in this study" in score("real;t0;Zoë")


def answers_of(tasks, participant, number, right=True):
    other = {"real": "generated", "generated": "real"}
    theirs = {name: task["truth"] for name, task in tasks.items() if task["set"] == number}
    return "".join(f"{participant},{name},{truth if right else other[truth]}\n" for name, truth in theirs.items())


def test_namesakes_in_different_sets_are_judged_apart_and_a_name_may_start_like_a_comment(folders, capsys):
    tasks = make(folders, "--method", folders / "theirs", "--images", "2", "--golden", "4")
    rows = answers_of(tasks, "Sam", 1), answers_of(tasks, "Sam", 2, right=False), answers_of(tasks, "# 7", 2)
    (folders / "a.csv").write_text("".join(["participant,task,answer\n# collected on Monday, by me\n", *rows]))
    assert gpa("study", "score", folders / "study.key.json", folders / "a.csv", "--pass-mark", "0.5") is None
    printed = capsys.readouterr().out
    assert "Left out Sam (set 2): 0 of 4" in printed and "2 of 3 participants count" in printed
    assert [line.split()[1::5] for line in printed.splitlines()[-2:]] == [["0.000", "0.000"]] * 2


def test_rates_may_be_written_among_the_answers_but_not_over_them(folders, capsys):
    tasks, answers = make(folders, "--images", "2", "--golden", "0"), folders / "answers"
    answers.mkdir()
    (answers / "a.csv").write_text("participant,task,answer\n" + answers_of(tasks, "Ann", 1))
    words = "study", "score", folders / "study.key.json", answers, "-o"
    capsys.readouterr()
    printed = [gpa(*words, answers / "rates.csv") or capsys.readouterr().out for _ in range(2)]
    assert printed[0] == printed[1] and "1 of 1 participants count" in printed[1]
    assert "a.csv exists, and gpa has no record" in gpa(*words, answers / "a.csv")
    assert "study.key.json exists" in gpa(*words, folders / "study.key.json")


def test_someone_who_returns_to_a_study_of_two_sets_goes_on_in_their_own(folders, browser, capsys):
    tasks = make(folders, "--method", folders / "theirs", "--images", "2", "--golden", "0")
    links = re.findall(r"file:\S+", capsys.readouterr().out)
    assert links == [f"{(folders / 'study/index.html').as_uri()}?set={n}" for n in (1, 2)]
    context = browser.new_context()
    for link, name, count in ((links[1], "Ann", 1), (links[1].removesuffix("?set=2"), "ann", 2)):
        page = context.new_page()
        page.goto(link)
        page.fill("#participant", name)
        page.click("#start")
        expect(page.locator("#count")).to_have_text(f"Image {count} of 4")
        assert tasks[page.get_attribute("#image", "src")[7:-4]]["set"] == 2
        page.click("#real")
        page.close()
