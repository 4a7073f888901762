"""--frame photo, --top and --bottom."""

import gc
import json
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import ExifTags, Image, ImageCms, ImageDraw
from scipy.ndimage import binary_erosion, distance_transform_edt, gaussian_filter, label

from gpa import load
from gpa.data.figures import figure_split
from gpa.data.figures.drawing import Outfit, draw_figure
from gpa.data.poses.files import as_openpose
from gpa.data.poses.pose import OTHER_SIDE, make_pose
from gpa.errors import UserError
from gpa.evaluation.protocols import torso_mask
from gpa.inference.framing import fitted_in_photo, with_own_build
from gpa.inference.inputs import Person, with_mask
from gpa.inference.model import Model
from gpa.inference.photo.reposing import Wearer
from gpa.marking import credit_of, save_generated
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
    assert (np.asarray(model.morph(photo[0], pose, pose, frame="photo")) == photo[0]).all()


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


STANDING = make_pose(
    [(200, 64), (200, 100), (158, 104), (142, 150), (134, 194), (242, 104), (258, 150), (266, 194), (178, 200),
     (174, 256), (172, 310), (222, 200), (226, 256), (228, 310), (190, 58), (210, 58), (176, 62), (224, 62)]
)  # fmt: skip
CHANGES = {
    "an arm raised": {6: (282, 78), 7: (286, 34)},
    "a hand on the hip": {3: (122, 138), 4: (154, 170)},
    "an arm across the chest": {6: (250, 152), 7: (208, 140)},
    "a wider stance": {9: (156, 251), 10: (136, 301), 12: (244, 251), 13: (264, 301)},
}


def changed(name):
    pose = STANDING.copy()
    pose[list(CHANGES[name]), :2] = list(CHANGES[name].values())
    return pose


def drawing(pose, outfit=OUTFITS[1], size=(400, 350)):
    return np.asarray(draw_figure(outfit, pose[:, :2], size))


def wrong_share(result, truth):
    """The share of the true figure's area by which the result differs, without the edges' last pixel."""
    return binary_erosion(abs(np.asarray(result, int) - truth).max(2) > 60).sum() / (truth < 250).any(2).sum()


@pytest.mark.parametrize("change", CHANGES)
def test_limbs_move_whole_and_leave_nothing_behind(model, change):
    for old, new in ((STANDING, changed(change)), (changed(change), STANDING)):
        result = np.asarray(model.morph(drawing(old), old, new, frame="photo", fit=False))
        assert label(binary_erosion((result < 225).any(2)))[1] == 1
        assert wrong_share(result, drawing(new)) < 0.2 * wrong_share(drawing(old), drawing(new))


def test_a_hidden_arm_is_the_others_mirror_image_and_without_either_the_model_draws_it(model):
    raised = changed("an arm raised")
    truth = drawing(raised)
    arm = (slice(36, 90), slice(270, 300))
    inside = binary_erosion((truth[arm] < 250).any(2), iterations=4)
    source, lacking = drawing(STANDING).copy(), STANDING.copy()
    source[118:206, 244:], lacking[6:8] = 255, 0
    assert (
        abs(np.asarray(model.morph(source, lacking, raised, frame="photo", fit=False), int) - truth)[arm][inside].mean()
        < 15
    )
    source[118:206, :156], lacking[3:5] = 255, 0
    with patch.object(Model, "draw", return_value=Image.new("RGB", model.size, (10, 200, 90))):
        result = np.asarray(model.morph(source, lacking, raised, frame="photo", fit=False))
    assert np.median(result[arm][inside], 0).tolist() == [10, 200, 90]


def test_the_model_draws_the_hands_of_forearms_that_pointed_at_the_camera(model):
    raised, short = changed("an arm raised"), STANDING.copy()
    short[[4, 7], :2] = (138, 174), (262, 174)
    hand = np.asarray(model.morph(drawing(short), short, raised, frame="photo", fit=False))[31:38, 283:290].mean((0, 1))
    true = drawing(raised)[34, 286].astype(int)
    assert abs(hand - true).max() < 0.5 * abs(128 - true).max()


def test_a_hand_that_leaves_its_sleeve_has_fingers_of_the_skins_colour(model):
    source, raised = drawing(STANDING).copy(), changed("an arm raised")
    skin = source[194, 266].copy()
    source[180:210][(abs(source[180:210] - skin.astype(int)) < 60).all(2)] = source[170, 262]  # the sleeve's colour
    result = np.asarray(model.morph(source, STANDING, raised, frame="photo", fit=False), int)
    hand = abs(result[:34, 260:] - 0.9 * skin).max(2) < 25
    assert hand.sum() > 150 and hand[:12].any() and label(binary_erosion((result < 225).any(2)))[1] == 1


def test_an_arm_that_keeps_its_place_keeps_what_it_holds(model):
    pose = changed("an arm across the chest")
    source = drawing(pose).copy()
    source[120:160, 196:202] = 255, 0, 0  # a stick, half on the hand and half on the chest
    leaning, turned = pose.copy(), (pose[:, :2] - (200, 200)) @ [[0.98, 0.2], [-0.2, 0.98]] + (200, 200)
    leaning[[*range(8), *range(14, 18)], :2] = turned[[*range(8), *range(14, 18)]]
    result = np.asarray(model.morph(source, pose, leaning, frame="photo", fit=False), int)
    stick = abs(result - (255, 0, 0)).max(2) < 100
    assert label(stick)[1] == 1 and stick.sum() == pytest.approx(240, rel=0.2)


def test_a_bag_goes_with_the_hand_that_holds_it_and_stays_upright(model):
    source, out = drawing(STANDING).copy(), STANDING.copy()
    source[202:222, 265:269] = source[222:272, 248:300] = 255, 0, 0
    out[6:8, :2] = (288, 114), (331, 124)
    result = np.asarray(model.morph(source, STANDING, out, frame="photo", fit=False, mask=source.min(2) < 250), int)
    rows, columns = np.nonzero(binary_erosion(abs(result - (255, 0, 0)).max(2) < 60, iterations=3))
    assert len(rows) == pytest.approx(44 * 46, rel=0.1) and np.ptp(rows) < 50 and np.ptp(columns) < 50
    assert 150 < rows.mean() < 180 and 330 < columns.mean() < 370 and (result[222:272, 255:300] > 240).all()


def test_a_bag_stays_with_another_top_and_the_leg_behind_it_is_whole(model):
    source, donor = drawing(STANDING).copy(), drawing(STANDING, OUTFITS[3])
    source[202:222, 265:269] = source[222:282, 220:300] = 255, 0, 0
    morph = partial(model.morph, source, STANDING, frame="photo", fit=False, mask=source.min(2) < 250)
    assert (np.asarray(morph(STANDING, top=donor, top_pose=STANDING))[230:275, 230:290] == (255, 0, 0)).all()
    leg = np.asarray(morph(changed("an arm raised")), int)[230:275, 222:232]
    assert (leg.min(2) < 235).all() and (abs(leg - (255, 0, 0)).max(2) > 60).all()


def test_a_long_skirts_flare_is_no_bag(model):
    source = drawing(STANDING).copy()
    for row in range(200, 350):
        source[row, 156 : 244 + (row - 200) // 2] = 255, 0, 0
    result = model.morph(source, STANDING, changed("an arm raised"), frame="photo", fit=False, mask=source.min(2) < 250)
    assert (np.asarray(result)[235:] == source[235:]).all()


def test_an_arm_turns_over_when_its_elbow_bends_the_other_way(model):
    akimbo, raised = changed("a hand on the hip"), STANDING.copy()
    raised[3:5, :2] = (110, 110), (106, 66)
    source = np.array(image := Image.fromarray(drawing(akimbo)))
    ImageDraw.Draw(image).ellipse((113, 135, 119, 141), (255, 0, 0))  # a patch on the elbow's tip
    result = model.morph(image, akimbo, raised, frame="photo", fit=False, mask=source.min(2) < 250)
    rows, columns = np.nonzero(abs(np.asarray(result, int) - (255, 0, 0)).max(2) < 80)
    assert rows.mean() > 112 and columns.mean() < 108


def test_a_hem_behind_a_hand_leaves_no_spur(model):
    source = drawing(STANDING).copy()
    source[185:212, 160:245] = source[185:212, 245:276][source[185:212, 245:276].min(2) > 250] = 255, 0, 0
    result = model.morph(source, STANDING, changed("an arm raised"), frame="photo", fit=False, mask=source.min(2) < 250)
    widths = (np.asarray(result)[185:212, 200:].min(2) < 225).sum(1)
    assert widths[-4:].max() < widths[:-8].max() + 2


def test_a_skirt_stays_one_piece_when_feet_that_touched_part(model):
    together, apart = STANDING.copy(), changed("a wider stance")
    together[[9, 10, 12, 13], 0] = 186, 188, 214, 212
    source = drawing(together).copy()
    source[200:262, 155:245] = 255, 0, 0
    result = np.asarray(model.morph(source, together, apart, frame="photo", fit=False, mask=source.min(2) < 250), int)
    red = abs(result - (255, 0, 0)).max(2) < 60
    assert label(red)[1] == 1 and red[205:245, 160:240].all() and not red[280:].any()
    assert wrong_share(result[280:], drawing(apart)[280:]) < 0.05


def test_a_shoe_that_points_sideways_keeps_its_heel(model):
    close = STANDING.copy()
    close[[9, 10, 12, 13], 0] = 182, 186, 218, 214
    source, apart = drawing(close).copy(), changed("a wider stance")
    source[296:, 150:250] = 255
    source[296:322, 140:200], source[296:322, 208:222] = (255, 0, 0), (0, 0, 255)
    result = np.asarray(model.morph(source, close, apart, frame="photo", fit=False, mask=source.min(2) < 250), int)
    assert (abs(result - (255, 0, 0)).max(2) < 60).sum() == pytest.approx(26 * 60, rel=0.15)


def test_a_shoe_that_the_other_hid_is_a_copy_of_it(model):
    behind, apart = STANDING.copy(), changed("a wider stance")
    behind[[2, 5], 0] = apart[[2, 5], 0] = 188, 212  # seen from the side
    behind[[9, 10, 12, 13], :2] = (192, 256), (192, 296), (208, 256), (204, 310)
    source = drawing(behind).copy()
    source[296:] = 255
    source[296:330, 192:234] = 255, 0, 0
    result = model.morph(source, behind, apart, frame="photo", fit=False, mask=source.min(2) < 250)
    red = abs(np.asarray(result, int) - (255, 0, 0)).max(2) < 60
    assert min(red[:, :200].sum(), red[:, 200:].sum()) > 0.6 * 34 * 42


def test_a_lent_sleeve_is_behind_the_body_only_while_the_wearers_arm_is(model):
    source, lacking, donor = drawing(STANDING).copy(), STANDING.copy(), drawing(STANDING, OUTFITS[3]).copy()
    source[118:206, 244:], lacking[6:8] = 255, 0
    for arm in (donor[112:182, 246:], donor[112:182, :154]):
        arm[arm.min(2) < 250] = 255, 0, 0
    for pose, shows in ((changed("an arm across the chest"), True), (lacking, False)):
        result = np.asarray(model.morph(source, lacking, pose, frame="photo", fit=False, top=donor, top_pose=STANDING))
        assert (abs(result[144:149, 226:234].astype(int) - (255, 0, 0)).max() < 60) == shows


def test_a_lent_top_brings_none_of_the_donors_trousers_and_leaves_no_gap(model):
    source, donor = (drawing(STANDING, OUTFITS[x]).copy() for x in (1, 3))
    donor[170:230, 165:235] = 255, 0, 255  # a high waist
    result = np.asarray(model.morph(source, STANDING, STANDING, frame="photo", top=donor, top_pose=STANDING), int)
    assert (abs(result - (255, 0, 255)).max(2) > 80).all() and (result[150:215, 170:192].min(2) < 235).all()


def test_the_arms_stay_whole_with_another_bottom_and_a_donor_without_ankles_is_named(model, caplog):
    source, donor, cropped = drawing(STANDING), drawing(STANDING, OUTFITS[3]), STANDING.copy()
    result = np.asarray(model.morph(source, STANDING, STANDING, frame="photo", bottom=donor, bottom_pose=STANDING))
    assert wrong_share(result[:, :152], source[:, :152]) < 0.01 and "ankle" not in caplog.text
    cropped[[10, 13]] = 0
    model.morph(source, STANDING, STANDING, frame="photo", bottom=donor, bottom_pose=cropped)
    assert "lacks an ankle" in caplog.text


def test_a_short_sleeve_keeps_its_end(model):
    source = drawing(OWN, OUTFITS[0], (500, 500))
    result = np.asarray(model.morph(source, OWN, OTHER, frame="photo", fit=False))
    assert label(binary_erosion((result < 225).any(2), iterations=5))[1] == 1


def test_tilted_shoulders_keep_a_stripe_across_the_chest_straight(model):
    source, tilted = drawing(STANDING).copy(), STANDING.copy()
    source[112:116, 166:235] = 255, 0, 0
    tilted[2:8, 1] += np.repeat([-14, 14], 3)
    result = np.asarray(model.morph(source, STANDING, tilted, frame="photo", fit=False, mask=source.min(2) < 250), int)
    red = abs(result[:, 172:228] - (255, 0, 0)).max(2) < 100
    rows = np.arange(350) @ red / red.sum(0)
    assert rows[-1] - rows[0] > 10 and abs(rows - np.linspace(rows[0], rows[-1], 56)).max() < 1.5


def test_a_pose_in_profile_does_not_squeeze_the_trunk(model):
    source, profile = drawing(STANDING), STANDING.copy()
    profile[2:14, 0] = 200 + 0.1 * (profile[2:14, 0] - 200)
    profile[[3, 4, 6, 7], :2] = (150, 104), (105, 104), (250, 104), (295, 104)
    result = np.asarray(model.morph(source, STANDING, profile, frame="photo", fit=False))
    assert (result[150:185, 165:235].min(2) < 250).all()
    profile[[2, 5]] = STANDING[[2, 5]]  # the hips alone turn
    result = np.asarray(model.morph(source, STANDING, profile, frame="photo", fit=False))
    assert (result[150:192, 166:234].min(2) < 250).all()


def test_what_a_fitted_pose_does_not_change_stays_in_place():
    leaning, upper = STANDING.copy(), [*range(8), *range(14, 18)]
    leaning[upper, :2] = (STANDING[upper, :2] - 200) @ [[0.96, 0.28], [-0.28, 0.96]] + 200
    np.testing.assert_allclose(fitted_in_photo(leaning[None], STANDING, (400, 350))[0], leaning, atol=0.1)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6), st.sampled_from([3, 15, 80]), st.sampled_from([0, 0.3, 0.7]), st.sampled_from([None, "top"])
)
def test_any_keypoints_give_a_picture(seed, noise, missing, garment):
    rng = np.random.default_rng(seed)
    seen = (rng.random((2, 18)) >= missing) | (np.arange(18) < 2)
    old, new = (make_pose(STANDING[:, :2] + rng.normal(0, noise, (18, 2)), x) for x in seen)
    wearer = Wearer(Person(image := Image.fromarray(drawing(STANDING)), old, "photo"))
    wearer.donors = [Wearer(Person(image, new, "donor"), wearer, garment)] if garment else []
    assert wearer.reposed(new).size == image.size


def test_a_lent_top_leaves_its_donors_long_hair_behind(model):
    donor, hair = drawing(STANDING, OUTFITS[3]).copy(), (200, 0, 200)
    donor[36:52, 172:228] = donor[36:140, 170:186] = hair
    source = drawing(STANDING)
    result = np.asarray(model.morph(source, STANDING, STANDING, frame="photo", top=donor, top_pose=STANDING), int)
    assert (abs(result - hair).max(2) < 60).sum() < 10
    cloth = np.unique(donor[150:190, 165:235].reshape(-1, 3), axis=0)
    assert (abs(result[112:140, 172:184, None] - cloth).max(3).min(2) < 30).mean() > 0.8


def test_the_photo_is_not_kept_after_its_result(guided_run):
    model = load(guided_run)  # whose detector has yet to find that its weights are missing
    before = sum(type(x) is Wearer for x in gc.get_objects())
    model.morph(drawing(STANDING), STANDING, changed("an arm raised"), frame="photo")
    assert sum(type(x) is Wearer for x in gc.get_objects()) <= before


def test_legs_that_the_target_lacks_stay_and_a_lying_figure_stands_up(model):
    source, upper = drawing(STANDING), changed("an arm raised")
    upper[8:14] = 0
    assert (np.asarray(model.morph(source, STANDING, upper, frame="photo", fit=False))[220:] == source[220:]).all()
    lying = make_pose(STANDING[:, 1::-1] * (1, -1) + (0, 399))
    result = model.morph(drawing(lying), lying, STANDING, frame="photo", fit=False)
    assert wrong_share(result, source) < 0.03


def test_a_turn_is_named_and_the_figure_keeps_its_side(model, caplog):
    source = drawing(STANDING)
    assert (np.asarray(model.morph(source, STANDING, STANDING[OTHER_SIDE], frame="photo")) == source).all()
    assert "turns the person" in caplog.text


def test_the_mask_chooses_the_person_and_a_touching_neighbour_stays(model, tmp_path):
    size, neighbour = (540, 350), make_pose(STANDING[:, :2] - (140, 0))
    own, other = drawing(STANDING, size=size), drawing(neighbour, OUTFITS[2], size)
    mask = (own < 250).any(2)
    (keypoints := tmp_path / "both.json").write_text(json.dumps(as_openpose([neighbour, STANDING])))
    (swapped := tmp_path / "swapped.json").write_text(json.dumps(as_openpose([STANDING, neighbour])))
    away = make_pose(STANDING[:, :2] + (200, 0))
    for file, chosen in ((keypoints, mask), (swapped, None)):
        result = model.morph(np.where(mask[..., None], own, other), file, away, frame="photo", fit=False, mask=chosen)
        assert wrong_share(result, np.minimum(other, drawing(away, size=size))) < 0.02


def test_people_who_overlap_get_a_warning_unless_a_mask_is_given(model, tmp_path, caplog):
    (file := tmp_path / "both.json").write_text(
        json.dumps(as_openpose([STANDING, make_pose(STANDING[:, :2] + (90, 0))]))
    )
    for mask in ((drawing(STANDING) < 250).any(2), None):
        model.morph(drawing(STANDING), file, STANDING, frame="photo", mask=mask)
        assert ("overlaps another" in caplog.text) == (mask is None)


def test_masks_are_read_as_parsers_and_editors_save_them(model, tmp_path):
    source = drawing(STANDING)
    mask = (source < 250).any(2)
    labels = (mask * (1 + np.arange(350)[:, None] // 20)).astype(np.uint8)
    Image.fromarray(mask).convert("L").save(tmp_path / "mask.jpg", quality=80)
    palette = Image.fromarray(labels).convert("P")
    palette.putpalette([0, 0, 0] + [0, 0, 128, 128, 0, 0] * 20)
    Image.fromarray(labels.astype(np.uint16)).save(tmp_path / "deep.png")
    for saved in (labels, labels.astype(np.int64), palette, tmp_path / "mask.jpg", tmp_path / "deep.png"):
        person = with_mask(Person(Image.fromarray(source), STANDING, "photo"), saved)
        assert ((person.mask > 0.5) == mask).all()
    with pytest.raises(UserError, match="inverted"):
        model.morph(source, STANDING, STANDING, frame="photo", mask=~mask)


def test_a_mask_without_a_black_background_is_refused_and_a_close_ups_is_not():
    source, neighbour = drawing(STANDING, size=(800, 350)), make_pose(STANDING[:, :2] + (400, 0))
    mask, person = (source < 250).any(2), Person(Image.fromarray(source), STANDING, "photo", others=[neighbour])
    for saved in (~mask, source, np.where(mask, 235, 16).astype(np.uint8)):  # the first is white on the neighbour
        with pytest.raises(UserError, match="background is not black"):
            with_mask(person, saved)
    close_up = np.zeros_like(mask)
    close_up[:, 150:650] = close_up[120:] = True  # the head reaches the top, and the shoulders both sides
    close_up[:40, :300] = close_up[:40, 500:] = False
    assert (with_mask(person, close_up).mask == close_up).all()


def test_a_cut_outs_transparency_moves_with_it(model):
    source, truth = drawing(STANDING), (drawing(changed("an arm raised")) < 250).any(2)
    cut_out = np.dstack([source, 255 * (source < 250).any(2)]).astype(np.uint8)
    result = model.morph(cut_out, STANDING, changed("an arm raised"), frame="photo", fit=False)
    assert binary_erosion((np.asarray(result.getchannel("A")) > 127) != truth).sum() < 0.01 * truth.sum()


@pytest.mark.parametrize("kind", ["png", "jpg", "webp"])
def test_the_profile_resolution_and_credit_are_kept_and_the_place_is_not(guided_run, files, kind):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    profile = srgb.replace(b"rXYZ", b"????").replace(b"bXYZ", b"rXYZ").replace(b"????", b"bXYZ")
    profile = profile.replace("sRGB".encode("utf-16-be"), "sBGR".encode("utf-16-be"))
    exif = Image.Exif()
    exif[ExifTags.Base.Copyright], exif[ExifTags.Base.GPSInfo] = "© Zoë".encode(), {ExifTags.GPS.GPSAltitude: 12.0}
    xmp = b"<dc:creator>Ann</dc:creator><exif:GPSLatitude>52N</exif:GPSLatitude>"
    Image.open("photo.png").save("photo.jpg", icc_profile=profile, dpi=(300, 300), exif=exif, xmp=xmp)
    words = "--source", "photo.jpg", "--target-pose", "pose.json", "--frame", "photo", "--height", "200"
    assert gpa("morph", guided_run, *words, "-o", f"o.{kind}") is None
    result, content = Image.open(f"o.{kind}"), (files / f"o.{kind}").read_bytes()
    assert result.info["icc_profile"] == profile and result.getexif()[ExifTags.Base.XResolution] == 300
    assert credit_of(result)["dpi"] == pytest.approx((300, 300), abs=0.01)
    assert "© Zoë".encode() in content and b"<dc:creator>Ann<" in content
    assert ExifTags.Base.GPSInfo not in result.getexif() and b"GPS" not in content


def test_a_tiff_without_a_resolution_gets_none_and_rights_may_declare_their_namespace(model, tmp_path):
    rights = b'<dc:rights xmlns:dc="http://purl.org/dc/elements/1.1/">Ann</dc:rights>'
    Image.fromarray(drawing(STANDING)).save(tmp_path / "photo.tif", tiffinfo={ExifTags.Base.XMLPacket: rights})
    save_generated(tmp_path / "o.png", model.morph(tmp_path / "photo.tif", STANDING, STANDING, frame="photo"))
    with Image.open(tmp_path / "o.png") as result:
        assert "dpi" not in result.info and rights in result.info["xmp"]


def test_a_fitted_figure_keeps_its_head_in_the_photo():
    motion = np.array([make_pose(STANDING[:, :2] + (0, dy)) for dy in (0, 0, 0, -90)])
    fitted = fitted_in_photo(motion, STANDING, (400, 350))
    np.testing.assert_allclose(fitted[0], STANDING, atol=1e-3)
    assert 25 < fitted[3, 0, 1] < 40  # the drawn head's radius is 25
