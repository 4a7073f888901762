"""--frame photo: where the figure goes, and what stays of the scene and of other people."""

import gc
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import distance_transform_edt, gaussian_filter

from gpa import load
from gpa.data.figures.drawing import draw_figure
from gpa.data.poses.files import as_openpose
from gpa.data.poses.pose import OTHER_SIDE, make_pose
from gpa.evaluation.protocols import torso_mask
from gpa.inference.framing import fitted_in_photo, with_own_build
from gpa.inference.inputs import Person
from gpa.inference.photo.reposing import Wearer
from tests.inference.figures import OUTFITS, OWN, SIZE, STANDING, changed, drawing, wrong_share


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


def test_a_fitted_pose_gets_the_persons_own_bones_unless_they_are_foreshortened():
    def lengths(pose):
        return np.linalg.norm(pose[[3, 4, 9, 10], :2] - pose[[2, 3, 8, 9], :2], axis=1)

    theirs = make_pose(OWN[1, :2] + 1.2 * (OWN[:, :2] - OWN[1, :2]))
    np.testing.assert_allclose(with_own_build(theirs[None], OWN)[0], OWN, atol=1e-3)
    theirs[4, :2] = theirs[3, :2] + (2, 0)  # the forearm points at the camera
    found = lengths(with_own_build(theirs[None], OWN)[0])
    assert found[1] < 3 and found[[0, 2, 3]] == pytest.approx(lengths(OWN)[[0, 2, 3]], abs=1e-3)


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


def test_the_photo_is_not_kept_after_its_result(guided_run):
    model = load(guided_run)  # whose detector has yet to find that its weights are missing
    before = sum(type(x) is Wearer for x in gc.get_objects())
    model.morph(drawing(STANDING), STANDING, changed("an arm raised"), frame="photo")
    assert sum(type(x) is Wearer for x in gc.get_objects()) <= before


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


def test_a_fitted_figure_keeps_its_head_in_the_photo():
    motion = np.array([make_pose(STANDING[:, :2] + (0, dy)) for dy in (0, 0, 0, -90)])
    fitted = fitted_in_photo(motion, STANDING, (400, 350))
    np.testing.assert_allclose(fitted[0], STANDING, atol=1e-3)
    assert 25 < fitted[3, 0, 1] < 40  # the drawn head's radius is 25
