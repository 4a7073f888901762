"""--frame photo, --top and --bottom."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import binary_erosion, distance_transform_edt, gaussian_filter

from gpa.data.figures import figure_split
from gpa.data.figures.drawing import Outfit, draw_figure
from gpa.data.poses.pose import make_pose
from gpa.evaluation.protocols import torso_mask
from gpa.inference.framing import with_own_build
from tests.datasets import write_openpose
from tests.runs import gpa

SIZE = 900, 500
OWN, OTHER = (photo.pose for photo in figure_split("test", (380, 440)).photos[:2])
OWN, OTHER = (make_pose(x[:, :2] + (60, 30)) for x in (OWN, OTHER))
OUTFITS = [Outfit.random(np.random.default_rng([n, 0])) for n in range(4)]


@pytest.fixture(scope="module")
def photo():
    """A figure with a fine weave, before a wall with a grain; and its mask."""
    figure = np.asarray(draw_figure(OUTFITS[0], OWN[:, :2], SIZE), float)
    mask, noise = (figure < 250).any(2), gaussian_filter(np.random.default_rng(0).normal(0, 25, SIZE[::-1]), 0.6)
    return (np.where(mask[..., None], 30 + 0.75 * figure, (90, 140, 110)) + noise[..., None]).clip(0, 255).astype(
        np.uint8
    ), mask


def detail(image):
    return (grey := np.asarray(image, float).mean(2)) - gaussian_filter(grey, 1.5)


@pytest.mark.parametrize("lacks", [[], [9, 10], [4, 9, 10, 12, 13]])
def test_the_own_pose_gives_back_the_photo(model, photo, lacks):
    pose = make_pose(OWN[:, :2], ~np.isin(np.arange(18), lacks))
    assert (
        np.square(np.asarray(model.morph(photo[0], pose, pose, frame="photo"), float) - photo[0]).mean()
        < 255**2 * 10**-3.5
    )


@pytest.mark.parametrize("masked", [False, True])
def test_a_shifted_figure_takes_its_detail_along_and_leaves_background_behind(model, photo, masked):
    (pixels, mask), shifted = photo, make_pose(OWN[:, :2] + (400, 0))
    result = np.asarray(model.morph(pixels, OWN, shifted, frame="photo", fit=False, mask=mask if masked else None))
    torso, moved = torso_mask(OWN, SIZE), torso_mask(shifted, SIZE)
    before, after = detail(pixels)[torso], detail(result)[moved]
    assert before @ after > 0.9 * before @ before
    assert abs(result[torso].mean(0) - (90, 140, 110)).max() < 8
    away = distance_transform_edt(~(mask | np.roll(mask, 400, 1))) > 40
    assert away.mean() > 0.3 and (result[away] == pixels[away]).all()


def test_the_background_does_not_travel_with_an_arm(model, photo):
    (pixels, mask), raised = photo, OWN.copy()
    wall = np.where((np.arange(SIZE[1]) > OWN[1, 1] - 30)[:, None, None], (255, 0, 255), (90, 140, 110)).astype(
        np.uint8
    )
    raised[6:8, :2] = OWN[5, :2] + [(50, -50), (90, -100)]
    result = np.asarray(
        model.morph(np.where(mask[..., None], pixels, wall), OWN, raised, frame="photo", fit=False, mask=mask), int
    )
    above = result[: int(OWN[1, 1]) - 50, int(OWN[5, 0]) + 30 :]
    assert (abs(above - (90, 140, 110)).max(2) > 40).sum() > 1000 and (
        abs(above - (255, 0, 255)).max(2) < 60
    ).sum() < 20


@pytest.mark.parametrize("frame", ["none", "photo"])
@pytest.mark.parametrize("garment", ["top", "bottom"])
def test_a_swapped_garment_is_the_donors_and_the_rest_stays(model, garment, frame):
    source, donor = (draw_figure(x, pose[:, :2], (500, 500)) for x, pose in ((OUTFITS[1], OWN), (OUTFITS[3], OTHER)))
    truth = draw_figure(replace(OUTFITS[1], **{garment: getattr(OUTFITS[3], garment)}), OWN[:, :2], (500, 500))
    plain, swapped = (
        np.asarray(model.morph(source, OWN, OWN, frame=frame, **x), float)
        for x in ({}, {garment: donor, f"{garment}_pose": OTHER})
    )
    changed = abs(np.asarray(truth, float) - source).max(2) > 30
    assert abs(swapped - truth)[changed].mean() < 0.6 * abs(plain - truth)[changed].mean()
    for joints in ([0], [9, 12] if garment == "top" else [1, 1, 8, 11]):
        for x, y in (OWN[joints, :2].mean(0, keepdims=True) if len(joints) == 4 else OWN[joints, :2]).astype(int):
            assert abs(swapped - plain)[y - 4 : y + 4, x - 4 : x + 4].max() <= 2


def test_the_commands_take_the_frame_a_mask_and_garments(guided_run, files, capsys):
    other = figure_split("test", (300, 300)).photos[6]
    other.image().save("other.avif")
    write_openpose(files / "other.json", other.pose)
    Image.open("photo.png").convert("L").point(lambda x: 255 * (x < 250)).save("mask.png")
    words = guided_run, "--source", "photo.png", "--frame", "photo", "--mask", "mask.png", "--top", "other.avif"
    assert gpa("morph", *words, "--target-pose", "pose.json", "-o", "o.jpg") is None
    assert gpa("animate", *words, "--poses", "pose.json", "-o", "o.gif") is None
    assert Image.open("o.jpg").size == Image.open("o.gif").size == (240, 320)
    assert "Give that photo's mask" in gpa(
        "morph", *words, "--mask", "other.avif", "--target-pose", "pose.json", "-o", "o.png"
    )
    assert "--top" not in capsys.readouterr().err
    assert (
        gpa("morph", guided_run, "--source", "photo.png", "other.avif", "--target-pose", "pose.json", "-o", "o.png")
        is None
    )
    assert "--top or --bottom" in capsys.readouterr().err


def test_a_fitted_pose_gets_the_persons_own_bones_unless_they_are_foreshortened():
    def lengths(pose):
        return np.linalg.norm(pose[[3, 4, 9, 10], :2] - pose[[2, 3, 8, 9], :2], axis=1)

    theirs = make_pose(OWN[1, :2] + 1.2 * (OWN[:, :2] - OWN[1, :2]))
    np.testing.assert_allclose(with_own_build(theirs[None], OWN)[0], OWN, atol=1e-3)
    theirs[4, :2] = theirs[3, :2] + (2, 0)  # the forearm points at the camera
    found = lengths(with_own_build(theirs[None], OWN)[0])
    assert found[1] < 3 and found[[0, 2, 3]] == pytest.approx(lengths(OWN)[[0, 2, 3]], abs=1e-3)


def test_crossed_legs_keep_their_trousers(model):
    apart, crossed = OWN.copy(), OWN.copy()
    for hip, outwards in ((8, -1), (11, 1)):
        apart[hip + 1 : hip + 3, :2] = OWN[hip, :2] + [(20 * outwards, 80), (40 * outwards, 160)]
        crossed[hip + 1 : hip + 3, :2] = OWN[hip, :2] + [(-15 * outwards, 80), (-35 * outwards, 160)]
    source, truth = (np.asarray(draw_figure(OUTFITS[1], x[:, :2], (500, 600))) for x in (apart, crossed))
    result = np.asarray(model.morph(source, apart, crossed, frame="photo", fit=False, mask=(source < 250).any(2)))
    legs = (truth < 250).any(2) & (np.arange(600) > OWN[8, 1] + 30)[:, None]
    assert (abs(result.astype(int) - truth).max(2) < 40)[legs].mean() > 0.85
    # Where the photo hides a leg, the model's picture is all there is.
    drawn = np.asarray(model.morph(truth, crossed, apart, frame="none", fit=False), float)
    inside = binary_erosion((source < 250).any(2), iterations=10) & (np.arange(600) > OWN[8, 1] + 30)[:, None]
    assert abs(drawn - source)[inside].mean() < 0.5 * abs(128.0 - source)[inside].mean()
