"""The attention learns to copy, and a run says so if it does not."""

import pytest
import torch

from gpa.data.affine import warp_images, warp_poses
from gpa.data.batches import PairStream
from gpa.data.canvas import to_signed
from gpa.data.figures import figure_split
from gpa.training.attention_health import LevelHealth, attention_health, collapse_warning
from gpa.training.step import Trainer
from tests.runs import TINY, gpa, read_log, settings

SIZE = 32, 32
SMALL = "scale=small", "model.height=32", "model.width=32", "model.channels=[16,32,32]", "trainer.precision=fp32"
PHOTOS = figure_split("test", SIZE).photos[:8]
STREAM = PairStream(figure_split("train", SIZE), SIZE, 2, 0, 0.15, False)
UNSEEN = PairStream(figure_split("test", SIZE), SIZE, 16, 0, 0.15, False).batch(0)


def trained(*words, steps=60):
    """Each level's figures after so many steps, the affine task's error as a share of the first, and the losses."""
    trainer = Trainer(settings(*SMALL, "trainer.batch_size=2", *words), torch.device("cpu"))
    source, pose = to_signed(UNSEEN.source), UNSEEN.source_pose

    def error():
        drawn = trainer.ema(source, pose, warp_poses(pose, UNSEEN.affine, SIZE))
        return (drawn - warp_images(source, UNSEEN.affine)).abs().mean()

    first, losses = error(), [trainer.step(STREAM.batch(step), step) for step in range(steps)]
    return attention_health(trainer.ema, PHOTOS), float(error() / first), float(error()), losses


@pytest.mark.parametrize("experiment", ["distortion", "pivot"])
def test_the_default_models_attention_stays_alive_and_learns_to_copy_better(experiment):
    levels, share, *_ = trained(f"experiment={experiment}", "perceptual=pyramid", steps=100)
    assert list(levels) == [8, 16, 32] and collapse_warning(levels, 100) is None
    assert levels[32].keys_in_use > 100 and levels[32].position_error < 1  # untrained, it is 1.2 px off
    assert share < 0.7


def test_the_default_loss_learns_with_the_real_vgg(online):
    """With LPIPS alone, the GAN term at weight 1 and a plain discriminator, the figures are 1.34 px, 0.93 and 1.38."""
    levels, share, _, losses = trained("experiment=pivot", steps=100)
    assert levels[32].position_error < 1 and share < 0.7
    assert 0.3 < sum(x["discriminator"] for x in losses[-30:]) / 30 < 1.3


def test_with_the_plain_recipe_it_collapses_and_that_is_noticed():
    levels, *_ = trained("experiment=distortion", "perceptual=pyramid", "recipe=plain")
    assert levels[32].position_error > 4 and "of 256 keys at 32 px" in collapse_warning(levels, 60)


def test_with_the_quick_recipe_gpa_gets_sharper_and_beats_no_attention():
    words = "experiment=distortion", "perceptual=pyramid", "recipe=quick"
    (levels, share, error, _), (*_, without, _) = (trained(*words, f"attention={x}") for x in ("gpa", "none"))
    assert levels[32].position_error < 0.5 and share < 0.9  # an untrained model's share is 1
    assert levels[32].width < 1 and error < 0.8 * without


@pytest.mark.parametrize(("error", "step", "warns"), [(19.0, 150, True), (3.0, 150, False), (19.0, 3, False)])
def test_a_finest_level_that_uses_its_keys_but_points_wrong_is_named(error, step, warns):
    levels = {8: LevelHealth(50, 64, 5, 12, 4.2), 64: LevelHealth(60, 256, 5, error, 4.2)}
    assert ("does not point" in (collapse_warning(levels, step) or "")) == warns


@pytest.mark.parametrize("kind", ["gpa", "full", "nystrom", "performer", "none"])
def test_each_validation_logs_every_levels_figures_and_warns_of_a_collapse(kind, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("gpa.training.attention_health.COLLAPSED", 1.01)
    assert (
        gpa("train", *TINY, "recipe=quick", f"attention={kind}", "trainer.max_steps=1", f"run_dir={tmp_path}") is None
    )
    line, heights = read_log(tmp_path)[-1], [8] if kind == "none" else [8, 16, 32]
    for name in ("keys_in_use", "width", "position_error"):
        assert [int(key.rpartition("_")[2]) for key in line if key.startswith(f"attention_{name}")] == heights
    assert "the attention has collapsed" in capsys.readouterr().err


@pytest.mark.parametrize(("fallen", "advice"), [([8], "can go on"), ([32], "Start again"), ([8, 16], "Start again")])
def test_a_run_is_given_up_only_if_its_finest_level_or_most_levels_have_collapsed(fallen, advice):
    levels = {height: LevelHealth(2 if height in fallen else 50, 64, 1, 1, 2) for height in (8, 16, 32)}
    assert advice in collapse_warning(levels, 60)
