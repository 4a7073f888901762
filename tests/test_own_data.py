"""A dataset class, a generator that samples, and batches in Python."""

import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader

import gpa as library
from gpa.data import Pair, PairDataset, Photo, read_pairs
from gpa.data.check import check_photos
from gpa.data.figures import Figure, figure_split
from gpa.data.splits import ListedSplit
from gpa.errors import UserError
from tests import datasets
from tests.runs import TINY, gpa, last_checkpoint, read_log


class Figures:
    """It makes its photos anew for each pair."""

    def __init__(self, split, count=12):
        self.pairs = figure_split(split, (32, 32)).pairs[::3][: count if split == "train" else 3]

    def __len__(self):
        return len(self.pairs)

    def __getitem__(self, index):
        pair = self.pairs[index]
        return Pair(*(Figure(x._outfit, x._pose, x.size) for x in (pair.source, pair.target)))


class Noisy(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Conv2d(3, 3, 1)

    def forward(self, source, source_pose, target_pose, target=None):
        assert self.training == self.layer.weight.requires_grad == (target is not None)
        return self.layer(source) + 0.3 * torch.randn_like(source)


def namesakes(split):
    pair = Figures(split)[0]
    other = SimpleNamespace(stem=pair.source.stem)
    return [pair, Pair(type("Other", (Figure,), vars(other))(5, 0, (32, 32)), pair.target)]


OWN = SimpleNamespace(Figures=Figures, Noisy=Noisy, namesakes=namesakes, tuples=lambda split: [(1, 2)])
WORDS = *TINY, "+data.dataset._target_=own.Figures", "generator=custom", "generator.network._target_=own.Noisy"
WORDS += "validation.share=0.5", "trainer.mirror=true"
ALLOW = "allow=[own.Figures,own.Noisy]"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    sys.modules["own"] = OWN
    yield library.train(*WORDS, "trainer.max_steps=3", f"run_dir={tmp_path_factory.mktemp('own') / 'run'}")
    del sys.modules["own"]


def test_a_run_on_a_dataset_class_validates_and_resumes_exactly(run, tmp_path):
    assert gpa("train", *WORDS, "trainer.max_steps=1", "trainer.workers=1", f"run_dir={tmp_path}") is None
    assert "allow=[" in gpa("train", "trainer.max_steps=3", f"run_dir={tmp_path}")
    assert gpa("train", "trainer.max_steps=3", f"run_dir={tmp_path}", ALLOW) is None
    torch.testing.assert_close(last_checkpoint(tmp_path), last_checkpoint(run), rtol=0, atol=0)
    assert read_log(tmp_path)[-1]["validation_l1"] == read_log(run)[-1]["validation_l1"]


def test_scores_follow_the_seed_and_not_the_batch_or_the_other_pairs(run, tmp_path):
    def picture_and_score(name, *words):
        scores = library.evaluate(f"checkpoint={run}", "metrics=[l1]", ALLOW, f"out={tmp_path / name}", *words)
        assert scores["dataset"] == "own.Figures"
        return np.asarray(Image.open(sorted((tmp_path / name).glob("generated/*.png"))[0])).tolist(), scores["l1"]

    first, other = picture_and_score("a"), picture_and_score("b", "seed=1")
    assert first == picture_and_score("c", "batch_size=2") and first[0] != other[0] and first[1] != other[1]
    assert first[0] == picture_and_score("d", "max_pairs=1")[0]
    assert "own.Figures" in gpa("evaluate", f"checkpoint={run}", "allow=[own.Noisy]", f"out={tmp_path / 'e'}")


def test_morph_follows_its_seed_and_leaves_the_callers_random_numbers(run, tmp_path):
    model, photo = library.load(run, allow=["own.Noisy"]), Figure(1, 0, (32, 32))
    before = torch.get_rng_state()
    a, b, c = (model.morph(photo.image(), photo.pose, photo.pose, seed=seed).tobytes() for seed in (5, 5, 6))
    assert a == b != c and torch.get_rng_state().equal(before)
    source = next(datasets.write_folder(tmp_path, [photo]).glob("*/*.png"))
    words = "--source", source, "--target", source, "--allow", "own.Noisy", "-o", tmp_path / "out.png"
    assert gpa("morph", run, *words, "--seed", 6) is None
    assert np.abs(np.frombuffer(c, np.uint8) - np.ravel(Image.open(tmp_path / "out.png")).astype(int)).max() <= 1


@pytest.mark.parametrize(("name", "message"), [("tuples", "gpa.data.Pair"), ("namesakes", "the one stem")])
def test_a_faulty_dataset_class_is_named(name, message, run, tmp_path, capsys):
    assert gpa("data", "check", f"+data.dataset._target_=own.{name}", "--json", "--sheet", tmp_path / "sheet.png") == 1
    problem = json.loads(capsys.readouterr().out)["problems"][0]["message"]
    assert f"own.{name}" in problem and message in problem


@pytest.mark.parametrize(
    ("pose", "message"),
    [
        (lambda photo: np.load(photo.path.with_suffix(".npy")), "FileNotFoundError"),
        (lambda _: np.ones((17, 3)), "(18, 3)"),
        (lambda _: torch.ones(18, 3), "NumPy array"),
    ],
)
def test_the_check_names_a_photo_whose_class_gives_no_pose(pose, message, tmp_path):
    Image.new("RGB", (8, 8)).save(path := tmp_path / "a.png")
    photo = type("Own", (Photo,), {"pose": property(pose)})(str(path), 7)
    (problem,) = check_photos(tmp_path, ListedSplit([Pair(photo, photo)]), quick=True)
    assert problem.file == path and message in problem.message and photo.outfit == "7"


def test_a_loaders_batch_gives_the_pictures_that_morph_does(guided_run, tmp_path):
    model, photos = library.load(guided_run), figure_split("test", (64, 64)).photos[:4]
    datasets.write_folder(tmp_path / "test", photos)
    batch = next(iter(DataLoader(PairDataset(tmp_path, "test", model.size), 3)))
    assert set(batch) == {"source", "source_pose", "target", "target_pose"}
    images = model(batch["source"], batch["source_pose"], batch["target_pose"])
    for n, pair in enumerate(read_pairs(tmp_path, "test")[:3]):
        drawn = model.morph(pair.source.path, pair.source.pose, pair.target.pose, frame="none", fit=False)
        for tensor, picture in ((images, drawn), (batch["target"], Image.open(pair.target.path))):
            np.testing.assert_allclose((tensor[n].permute(1, 2, 0) + 1) * 127.5, picture, atol=0.6)
    with pytest.raises(UserError, match=r"source .*\(3, 3, 64, 64\)"):
        model(batch["source"][..., :32], batch["source_pose"], batch["target_pose"])
