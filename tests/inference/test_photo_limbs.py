"""--frame photo: limbs move whole, with their hands, shoes, cloth and bags."""

from unittest.mock import patch

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy.ndimage import binary_erosion, label

from gpa.data.figures.drawing import draw_figure
from gpa.data.poses.pose import make_pose
from gpa.inference.model import Model
from tests.inference.figures import CHANGES, OTHER, OUTFITS, OWN, STANDING, changed, drawing, wrong_share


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


def test_legs_that_the_target_lacks_stay_and_a_lying_figure_stands_up(model):
    source, upper = drawing(STANDING), changed("an arm raised")
    upper[8:14] = 0
    assert (np.asarray(model.morph(source, STANDING, upper, frame="photo", fit=False))[220:] == source[220:]).all()
    lying = make_pose(STANDING[:, 1::-1] * (1, -1) + (0, 399))
    result = model.morph(drawing(lying), lying, STANDING, frame="photo", fit=False)
    assert wrong_share(result, source) < 0.03
