"""A keypoint and the pixel under it stay together."""

from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from gpa.data import Pair, Photo
from gpa.data.affine import random_affine, warp_images, warp_poses
from gpa.data.batches import PairStream
from gpa.data.canvas import AS_IT_IS, DEEPFASHION, DEEPFASHION_WITH_BARS, Placement, to_pixels, to_signed
from gpa.data.poses.heatmaps import draw_heatmaps
from gpa.data.poses.pose import JOINTS, make_pose, mirror_pose
from gpa.data.splits import ListedSplit

sizes = st.tuples(st.integers(100, 300), st.integers(100, 300))
shares = st.tuples(st.floats(0.35, 0.65), st.floats(0.35, 0.65))


class Spot(Photo):
    """White, with a dark spot on the only joint: the right wrist."""

    def __init__(self, size, share):
        super().__init__(Path("spot.png"), "spot")
        self.size, self.at = size, np.multiply(size, share)

    @property
    def pose(self):
        return make_pose([self.at] * 18, np.arange(18) == JOINTS.index("right_wrist"))

    def image(self, shrink=1):
        y, x = np.indices(self.size[::-1])
        dark = np.exp(-((x - self.at[0]) ** 2 + (y - self.at[1]) ** 2) / (2 * (min(self.size) / 30) ** 2))
        return Image.fromarray((255 * (1 - dark)).round().astype(np.uint8)).convert("RGB")


def assert_together(pixels, pose, joint="right_wrist"):
    dark = 255.0 - np.asarray(pixels)[:, :, 0]
    y, x = np.indices(dark.shape)
    centre = np.array([(x * dark).sum(), (y * dark).sum()]) / dark.sum()
    np.testing.assert_allclose(pose[JOINTS.index(joint), :2], centre, atol=0.1)
    assert not np.delete(np.asarray(pose), JOINTS.index(joint), 0).any()


@given(sizes, sizes, shares, st.sampled_from([AS_IT_IS, DEEPFASHION, DEEPFASHION_WITH_BARS]))
def test_through_padding_and_resizing_and_back(size, canvas_size, share, framing):
    spot, placement = Spot(size, share), Placement.fit(size, canvas_size, framing)
    image, pose = placement.image(spot.image()), placement.pose(spot.pose)
    assert_together(image, pose)
    np.testing.assert_allclose(placement.back().pose(pose), spot.pose, atol=1e-3)
    assert_together(placement.back().image(image), spot.pose)


@given(sizes, shares, st.integers(0, 1000))
def test_through_the_affine_warp(size, share, seed):
    spot = Spot(size, (share[0] / 4 + 0.375, share[1] / 4 + 0.375))
    affine = torch.tensor(random_affine(np.random.default_rng(seed), 0.15))[None]
    with torch.autocast("cpu", torch.bfloat16):
        image = warp_images(to_signed(torch.tensor(np.array(spot.image()))[None]), affine)
        pose = warp_poses(torch.tensor(spot.pose)[None], affine, size)
    assert_together(to_pixels(image)[0], pose[0])


def test_through_mirroring_which_swaps_left_and_right():
    spot = Spot((176, 256), (0.3, 0.6))
    batch = PairStream(ListedSplit([Pair(spot, spot)]), (64, 64), 12, seed=0, affine_noise=0.15, mirror=True).batch(0)
    flipped = batch.source_pose[:, JOINTS.index("left_wrist"), 2] > 0
    assert 0 < flipped.sum() < 12
    for index, joint in enumerate("left_wrist" if x else "right_wrist" for x in flipped):
        assert_together(batch.source[index], batch.source_pose[index], joint)
        assert_together(batch.target[index], batch.target_pose[index], joint)


def test_mirroring_pairs_each_joint_with_its_namesake():
    mirrored = mirror_pose(make_pose([(0, index) for index in range(18)]), 10)
    for name, (_, index, _) in zip(JOINTS, mirrored, strict=True):
        assert JOINTS[int(index)] == name.replace("left", "?").replace("right", "left").replace("?", "right")


def test_deepfashion_gets_two_white_bars_of_40_pixels():
    canvas = np.asarray(Placement.fit((176, 256), (256, 256), DEEPFASHION).image(Image.new("RGB", (176, 256))))
    assert canvas[100, :, 0].tolist() == [255] * 40 + [0] * 176 + [255] * 40


def test_affine_noise_is_uniform_around_the_identity():
    rng = np.random.default_rng(0)
    noise = np.stack([random_affine(rng, 0.15) for _ in range(2000)]) - np.eye(2, 3)
    np.testing.assert_allclose([noise.min(0), -noise.max(0)], -0.15, atol=0.002)
    np.testing.assert_allclose(noise.std(0), 0.3 / 12**0.5, rtol=0.05)


def test_a_heatmap_peaks_at_one_on_its_joint_and_is_zero_for_a_missing_one():
    pose = torch.tensor(make_pose([(20, 90)] * 18, np.arange(18) == 3))[None]
    heatmaps = draw_heatmaps(pose, (64, 128), sigma=6.0)[0]
    assert heatmaps[3, 90, 20] == heatmaps.max() == 1
    assert heatmaps[3, 90, 23].item() == pytest.approx(np.exp(-0.5))  # σ is 3 px at half the height
    assert heatmaps.flatten(1).any(1).tolist() == [index == 3 for index in range(18)]
