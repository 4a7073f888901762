from itertools import islice

import numpy as np
import torch

from gpa.cli.train import compose_settings
from gpa.data.batches import PairStream
from gpa.data.figures import figure_split
from gpa.data.poses.pose import JOINTS
from gpa.data.splits import ListedSplit, Unpaired

PAIRS = figure_split("test", (32, 32)).pairs[:6]


def stream(batch_size, seed=0):
    return PairStream(ListedSplit(PAIRS), (32, 32), batch_size, seed, affine_noise=0.15, mirror=True)


def test_examples_do_not_depend_on_batch_size_workers_or_the_first_step():
    whole = stream(8).batch(1)
    parts = [x for x, _ in islice(stream(2).batches(first_step=4, workers=2, device=torch.device("cpu")), 4)]
    torch.testing.assert_close(parts, whole.split(2), rtol=0, atol=0)
    assert not torch.equal(whole.affine, stream(8, seed=1).batch(1).affine)


def test_each_pass_shows_every_pair_once_in_a_new_order():
    passes = PairStream(ListedSplit(PAIRS), (32, 32), 6, 0, 0.15, mirror=False)
    first, second = (passes.batch(step).source_pose[:, 0, 0].tolist() for step in (0, 1))
    assert first != second
    np.testing.assert_allclose([sorted(first), sorted(second)], [sorted(p.source.pose[0, 0] for p in PAIRS)] * 2)


def test_no_outfit_is_in_two_splits():
    options = compose_settings(["validation.share=0.05", "validation.max_outfits=30"]).validation
    training, validation = options.divide(figure_split("train", (32, 32)), paired=True)
    outfits = [
        {pair.source.outfit for pair in split.pairs} for split in (training, validation, figure_split("test", (32, 32)))
    ]
    assert len(outfits[1]) == 30
    assert len(set.union(*outfits)) == sum(map(len, outfits))


def test_a_figure_keeps_its_outfit_and_its_joints_lie_on_it():
    for pair in figure_split("test", (64, 128)).pairs[:40]:
        colours = []
        for photo in (pair.source, pair.target):
            x, y = photo.pose[:, :2].round().astype(int).T
            under = np.asarray(photo.image())[y, x]
            assert (under.min(1) < 255).all()
            colours.append(under[JOINTS.index("left_ankle")].tolist())
        assert colours[0] == colours[1]
        assert not np.allclose(pair.source.pose, pair.target.pose, atol=1)


def test_training_draws_another_photo_of_the_group_and_unpaired_training_any_other():
    split, rng = figure_split("train", (32, 32)), np.random.default_rng(0)
    paired, unpaired = ([x.example(7, rng) for _ in range(60)] for x in (split, Unpaired(split)))
    assert {pair.target.stem for pair in paired} == {f"figure1001_{n}" for n in (0, 2, 3, 4, 5)}
    assert {pair.source.stem for pair in paired + unpaired} == {"figure1001_1"}
    assert len({pair.target.outfit for pair in unpaired}) > 50
