"""Training gives the model the target's scene and exposure. Nothing else may see the target's pixels."""

import shutil

import numpy as np
import torch
import yaml
from PIL import Image

from gpa.data import read_pairs
from gpa.data.affine import warp_poses
from gpa.data.batches import PairStream
from gpa.data.canvas import to_signed
from gpa.data.figures import figure_split
from gpa.data.photos import Pair
from gpa.data.splits import ListedSplit
from gpa.models.geometry.pose_map import PoseMap
from gpa.models.model_file import build_generator
from gpa.training.exposure import MatchedExposure
from tests import datasets
from tests.runs import gpa, settings

SIZE = 64, 128
MARKET = "experiment=market", "scale=small", "model.channels=[8,8,8,8]", "trainer.precision=fp32"
SPLIT = figure_split("test", SIZE)
BATCH = PairStream(SPLIT, SIZE, 3, 0, 0.1, mirror=False).batch(0)
SOURCE, TARGET = to_signed(BATCH.source), to_signed(BATCH.target)
COVER = torch.maximum(*(PoseMap(SIZE).cover(x) for x in (BATCH.source_pose, BATCH.target_pose)))


@torch.no_grad()
def drawn(scene=None):
    options = settings(*MARKET)
    torch.manual_seed(0)
    generator = build_generator(options.model, options.attention, "auto", None)
    code = generator.encode_source(SOURCE, BATCH.source_pose)
    return generator.trace(code, BATCH.target_pose, scene=scene).image


def test_the_figure_is_pasted_into_the_sources_scene_unless_another_is_given():
    far, scene = (COVER < 0.4).expand_as(SOURCE), torch.rand_like(SOURCE)
    assert far.float().mean() > 0.1
    torch.testing.assert_close(drawn()[far], SOURCE[far])
    torch.testing.assert_close(drawn(scene)[far], scene[far])


def test_a_given_scene_tells_nothing_of_its_figure():
    assert drawn(TARGET).equal(drawn(torch.where(COVER > 0.66, torch.rand_like(TARGET), TARGET)))
    assert not drawn(TARGET).equal(drawn(torch.where(COVER > 0.6, torch.rand_like(TARGET), TARGET)))


def test_the_source_takes_its_share_of_the_exposure_of_the_targets_figure():
    pose, gains = BATCH.source_pose, torch.tensor([0.8, 0.9, 0.1])[:, None, None]
    source = 0.4 * SOURCE
    target = torch.where(PoseMap(SIZE).cover(pose) > 0, (source + 1) * gains - 1, 1)
    matched = MatchedExposure(SIZE, 0.5)(source[:, None], pose[:, None], target, pose)[:, 0]
    torch.testing.assert_close(matched + 1, (source + 1) * gains.sqrt().clamp(min=0.6), rtol=0.01, atol=0)


def test_the_stream_has_its_share_of_affine_examples_without_a_white_border(tmp_path):
    root = datasets.write_folder(tmp_path, SPLIT.photos[:8])
    for path in root.glob("*/*.png"):
        Image.new("RGB", SIZE, (90, 90, 90)).save(path)
    grey = ListedSplit(list(read_pairs(root, "train")))
    batch = PairStream(grey, SIZE, 80, 0, 0.1, True, affine_share=0.25).batch(0)
    flipped = batch.affine * torch.tensor([[1, -1, -1], [-1, 1, 1]])
    poses = (warp_poses(batch.source_pose, x, SIZE) for x in (batch.affine, flipped))
    affine = torch.stack([(x - batch.target_pose).abs().amax((1, 2)) < 1e-3 for x in poses]).any(0)
    assert 10 < affine.sum() < 30
    assert (batch.target == 90).all()


def test_neighbours_follow_each_other_in_one_outfit():
    photos = [type("Photo", (), {"outfit": str(n // 5), "number": n})() for n in range(10)]
    split = ListedSplit([Pair(a, b) for a in photos for b in photos if a is not b and a.outfit == b.outfit])
    rng = np.random.default_rng(0)
    found = {(x.source.number, x.target.number) for x in (split.neighbours(split.pairs[-1], rng) for _ in range(99))}
    assert found == {(a, b) for a in range(5, 10) for b in range(5, 10) if abs(a - b) == 1}


def test_no_scored_or_shown_picture_changes_when_the_targets_are_noise(resnet18, tmp_path):
    """`morph` and the exported graph are never given a target's pixels."""
    clean, noisy = tmp_path / "clean", tmp_path / "noisy"
    datasets.write_patn(clean, datasets.figures(outfits=6, first=10), "train")
    datasets.write_patn(clean, datasets.figures(outfits=2))
    shutil.copytree(clean, noisy)
    options = *MARKET, *resnet18, "trainer.max_steps=1", "trainer.batch_size=2", "validation.share=0.4"
    options += "validation.metrics=[l1]", "validation.best=l1"

    def pictures(data):
        run = data.with_suffix(".run")
        assert gpa("train", *options, f"data.root={data}", f"run_dir={run}") is None
        files = []
        for split in ("validation", "test"):
            assert gpa("evaluate", f"checkpoint={run}", f"split={split}", f"out={run / split}", "metrics=[l1]") is None
            files += sorted(run.glob(f"{split}/generated/*.png"))
        grid = np.array(Image.open(next(run.glob("samples/*.png"))))
        return [np.array(Image.open(x)) for x in files], np.array_split(grid, 4)

    outputs, rows = pictures(clean)
    held = yaml.safe_load((tmp_path / "clean.run/config.yaml").read_text())["validation"]["outfits"]
    for pair in [*read_pairs(noisy, "test"), *(x for x in read_pairs(noisy, "train") if x.target.outfit in held)]:
        Image.effect_noise(pair.target.size, 80).convert("RGB").save(pair.target.path)
    other_outputs, other_rows = pictures(noisy)
    assert len(outputs) == 4 and np.array_equal(outputs, other_outputs)
    assert [np.array_equal(*x) for x in zip(rows, other_rows, strict=True)] == [True, True, True, False]
