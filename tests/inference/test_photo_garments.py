"""--top and --bottom."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from gpa.data.figures.drawing import draw_figure
from tests.inference.figures import OTHER, OUTFITS, OWN, STANDING, changed, drawing, wrong_share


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


def test_a_bag_stays_with_another_top_and_the_leg_behind_it_is_whole(model):
    source, donor = drawing(STANDING).copy(), drawing(STANDING, OUTFITS[3])
    source[202:222, 265:269] = source[222:282, 220:300] = 255, 0, 0
    morph = partial(model.morph, source, STANDING, frame="photo", fit=False, mask=source.min(2) < 250)
    assert (np.asarray(morph(STANDING, top=donor, top_pose=STANDING))[230:275, 230:290] == (255, 0, 0)).all()
    leg = np.asarray(morph(changed("an arm raised")), int)[230:275, 222:232]
    assert (leg.min(2) < 235).all() and (abs(leg - (255, 0, 0)).max(2) > 60).all()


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


def test_a_lent_top_leaves_its_donors_long_hair_behind(model):
    donor, hair = drawing(STANDING, OUTFITS[3]).copy(), (200, 0, 200)
    donor[36:52, 172:228] = donor[36:140, 170:186] = hair
    source = drawing(STANDING)
    result = np.asarray(model.morph(source, STANDING, STANDING, frame="photo", top=donor, top_pose=STANDING), int)
    assert (abs(result - hair).max(2) < 60).sum() < 10
    cloth = np.unique(donor[150:190, 165:235].reshape(-1, 3), axis=0)
    assert (abs(result[112:140, 172:184, None] - cloth).max(3).min(2) < 30).mean() > 0.8
