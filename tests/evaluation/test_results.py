"""An evaluation loses no file and no score, and scores no training photo unasked."""

import csv
import json
import shutil

import numpy as np
import pytest

from gpa.data.figures import figure_split
from gpa.models.model_file import MODEL
from gpa.output_folder import MANIFEST_NAME, OutputFolder
from tests import datasets
from tests.runs import TINY, gpa

TRAINED, UNSEEN = datasets.figures(outfits=3, first=10), datasets.figures(outfits=3)
ONE_STEP = "trainer.max_steps=1", "validation.share=0"


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    datasets.write_patn(folder / "data", TRAINED, "train")
    datasets.write_patn(folder / "data", UNSEEN)
    assert gpa("train", *TINY, *ONE_STEP, f"data.root={folder / 'data'}", f"run_dir={folder / 'run'}") is None
    return folder


@pytest.fixture
def run(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(trained / "run", tmp_path / "run")


def evaluate(out, *words):
    return gpa("evaluate", *words, "metrics=[l1]") or json.loads((out / "metrics.json").read_text())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_score_is_kept_with_its_pairs_and_the_pictures_are_the_last_ones(run):
    full = evaluate(run, f"checkpoint={run}")
    table, checkpoint = (run / "pairs.csv").read_bytes(), next(run.glob("checkpoints/step-*"))
    evaluate(run, "-m", f"checkpoint={checkpoint}", "max_pairs=1", "protocol=patn,standard")
    kept = [json.loads((run / f"metrics{n}.json").read_text()) for n in ("-1", "-2", "")]
    assert kept[0] == full and (run / "pairs-1.csv").read_bytes() == table
    assert [(x["pairs"], x["protocol"]["name"]) for x in kept] == [(3, "patn"), (1, "patn"), (1, "standard")]
    assert len({x["weights"] for x in kept}) == 1 and full["overlap"] == {"status": "none", "pairs": 0}
    assert (len(list(run.glob("generated/*"))), len(list(run.glob("examples/*")))) == (1, 5)


def test_an_earlier_releases_result_is_replaced_and_a_failure_changes_nothing(run):
    evaluate(run, f"checkpoint={run}")
    (run / MANIFEST_NAME).unlink()
    assert evaluate(run, f"checkpoint={run}", "max_pairs=1")["pairs"] == len(list(run.glob("generated/*"))) == 1
    before = contents(run)
    failing = "+extra_metrics.mine={_target_:tests.evaluation.test_results.NeverApplies}"
    assert "NaN for every pair" in evaluate(run, f"checkpoint={run}", failing)
    assert contents(run) == before


class NeverApplies:
    def __call__(self, sample):
        return sample.output.mean((1, 2, 3)) * np.nan


@pytest.mark.parametrize(
    "name", ["generated/theirs.jpg", "samples.png", "examples/0-pose.png", "metrics.json", "pairs.csv"]
)
def test_a_strangers_file_is_neither_replaced_nor_mixed_with_ours(name, run, tmp_path):
    (path := tmp_path / "out" / name).parent.mkdir(parents=True)
    path.write_text("source,target,mine")
    assert f"{path} exists" in evaluate(None, f"checkpoint={run}", f"out={tmp_path / 'out'}")
    assert contents(tmp_path / "out") == {path: b"source,target,mine"}


def test_an_output_that_the_user_changed_or_is_scoring_is_kept(run, trained):
    first = evaluate(run, f"checkpoint={run}")
    again = evaluate(run, f"generated={run / 'generated'}", f"data.root={trained / 'data'}", f"out={run}")
    assert again["pairs_digest"] == first["pairs_digest"] and len(list(run.glob("generated/*"))) == 3
    next(run.glob("generated/*")).write_text("retouched")
    assert "was changed" in evaluate(run, f"checkpoint={run}")


def test_a_cards_folder_gets_no_photos(run, trained, tmp_path):
    (card := tmp_path / "card").mkdir()
    shutil.copy(run / "model.safetensors", card)
    OutputFolder(card, "card").write(card / "README.md", "A model")
    before, words = contents(card), (f"checkpoint={card}", f"data.root={trained / 'data'}", "max_pairs=1")
    assert evaluate(tmp_path / "runs/card-scores", *words)["pairs"] == 1
    assert all("card's folder" in evaluate(None, *words, f"out={out}") for out in (card, card / "scores"))
    assert contents(card) == before


def renamed(sample):
    name = {name: name.replace("Tees_Tanksid0", "Denimid7") for name in sample.images}
    images, points = ({name[key]: x for key, x in part.items()} for part in (sample.images, sample.points))
    return datasets.Sample(images, points, [(name[a], name[b]) for a, b in sample.pairs])


@pytest.mark.parametrize("layout", ["dsc", "gfla-stretched", "nted"])
def test_training_photos_are_left_out_under_other_names_and_in_other_layouts(layout, run, tmp_path):
    seen = renamed(TRAINED)
    mixed = datasets.Sample(UNSEEN.images | seen.images, UNSEEN.points | seen.points, UNSEEN.pairs[:1] + seen.pairs)
    datasets.DEEPFASHION_LAYOUTS[layout](tmp_path / "other", mixed)
    report = evaluate(run, f"checkpoint={run}", f"data.root={tmp_path / 'other'}")
    assert (report["pairs"], report["overlap"]) == (1, {"status": "left_out", "pairs": 3})
    assert [path.name.count("Denim") for path in run.glob("generated/*")] == [0]


def test_only_training_photos_are_refused_or_marked_for_good(run, tmp_path, capsys):
    data = f"data.root={datasets.write_patn(tmp_path / 'same', TRAINED)}"
    for task in ("pairs", "affine"):
        assert "allow_overlap=true" in evaluate(run, f"checkpoint={run}", data, f"task={task}")
    report = evaluate(run, f"checkpoint={run}", data, "allow_overlap=true")
    assert (report["pairs"], report["overlap"]) == (3, {"status": "allowed", "pairs": 3})
    assert "this is no test" in capsys.readouterr().out
    assert "allow_overlap=true" in evaluate(None, f"generated={run / 'generated'}", data)


def test_a_model_without_a_record_is_scored_as_unchecked(run):
    weights, description = MODEL.load(run / "model.safetensors")
    MODEL.save(run / "model.safetensors", weights, description | {"record": None})
    report = evaluate(run, f"checkpoint={run}", "max_pairs=1")
    assert (report["pairs"], report["overlap"]["status"]) == (1, "unchecked")


def test_a_runs_test_split_stays_when_its_data_grows_and_moves(tmp_path):
    photos, run = figure_split("test", (32, 32)).photos, tmp_path / "run"
    datasets.write_folder(tmp_path / "data", photos[:8])
    assert gpa("train", *TINY, *ONE_STEP, f"data.root={tmp_path / 'data'}", f"run_dir={run}") is None
    first = evaluate(run, f"checkpoint={run}")
    moved = datasets.write_folder(tmp_path / "data", photos[8:60]).rename(tmp_path / "moved")
    again = evaluate(run, f"checkpoint={run}", f"data.root={moved}")
    assert (again["pairs_digest"], again["l1"]) == (first["pairs_digest"], first["l1"])
    before = contents(moved)
    for out in (moved, moved / json.loads((run / "metrics.json").read_text())["data"]["test_outfits"][0] / "new"):
        assert "is the dataset's folder" in evaluate(None, f"checkpoint={run}", f"data.root={moved}", f"out={out}")
    assert contents(moved) == before

    for outfit, photo in zip(photos[:8], photos[60:], strict=False):
        named = f"{outfit.outfit}/{outfit.stem}"
        datasets.write_folder(tmp_path / "other", [photo], f"{named}.png", f"{named}.json")
    other = evaluate(run, f"checkpoint={run}", f"data.root={tmp_path / 'other'}")
    assert other["data"]["test_outfits"] is None and other["pairs_digest"] != first["pairs_digest"]


def test_renamed_photos_are_the_same_pairs_in_a_report(run, tmp_path):
    photos = figure_split("test", (32, 32)).photos[:6]
    for name, place in (("a", lambda n: n), ("b", lambda n: 5 - n)):
        for number, photo in enumerate(photos):
            named = f"test/{name}{place(number) // 2}/{place(number)}"
            datasets.write_folder(tmp_path / name, [photo], f"{named}.png", f"{named}.json")
        evaluate(tmp_path / f"of-{name}", f"checkpoint={run}", f"data.root={name}", f"out=of-{name}")
    assert gpa("report", "of-a", "of-b", "--pairs", "1", "-o", "report") is None
    (row,) = csv.DictReader((tmp_path / "report/differences-1.csv").read_text().splitlines())
    assert [float(row[name]) for name in ("low", "high", "pairs")] == pytest.approx([0, 0, 6], abs=1e-4)
