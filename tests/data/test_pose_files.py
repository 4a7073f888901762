import json
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpa.data import read_pose
from gpa.data.figures import figure_split
from gpa.data.poses.pose import JOINTS
from gpa.errors import UserError
from tests.datasets import write_openpose

POSE = figure_split("test", (200, 300)).photos[0].pose
NAMED = dict(zip(JOINTS, POSE, strict=True))
SIDES = ("left", "right")
# From COCO's and OpenPose's documentation.
COCO_17 = ["nose"] + [f"{s}_{x}" for x in "eye ear shoulder elbow wrist hip knee ankle".split() for s in SIDES]  # noqa: SIM905
BODY_25 = [*JOINTS[:8], "mid_hip", *JOINTS[8:], *["foot"] * 6]
BODY_25B = [*COCO_17, "upper_neck", "head_top", *["foot"] * 6]


def in_order(names):
    return np.array([NAMED.get(name, (7, 7, 1)) for name in names])


def with_neck_between_shoulders():
    return np.array([POSE[0], (POSE[2] + POSE[5]) / 2, *POSE[2:]])


def write(tmp_path, document):
    (tmp_path / "p.json").write_text(document if isinstance(document, str) else json.dumps(document))
    return tmp_path / "p.json"


@pytest.mark.parametrize("key", ["pose_keypoints_2d", "pose_keypoints"])
@pytest.mark.parametrize("names", [JOINTS, BODY_25])
def test_openpose(names, key, tmp_path):
    found = read_pose(write(tmp_path, {"people": [{key: in_order(names).ravel().tolist()}]}))
    np.testing.assert_allclose(found, POSE)


def test_body_25b_gets_a_warning_and_needs_its_option(tmp_path, caplog):
    path = write_openpose(tmp_path / "p.json", in_order(BODY_25B))
    np.testing.assert_allclose(read_pose(path, order="body25b"), with_neck_between_shoulders(), rtol=1e-6)
    assert not caplog.text
    read_pose(path)
    assert "body25b" in caplog.text


def test_coco_results_give_the_most_prominent_person_of_the_chosen_image(tmp_path, caplog):
    entries = [(1, 2.0), (7, 0.3), (7, 1.0)]
    document = [{"image_id": n, "keypoints": (in_order(COCO_17) * (s, s, 1)).ravel().tolist()} for n, s in entries]
    np.testing.assert_allclose(read_pose(write(tmp_path, document), image=7), with_neck_between_shoulders(), rtol=1e-6)
    assert "2 people" in caplog.text
    document[0]["keypoints"][17] = 0  # the left shoulder's score
    assert read_pose(write(tmp_path, document))[[1, 5]].tolist() == [[0, 0, 0]] * 2
    assert "2 images" in caplog.text


@pytest.mark.parametrize("unit", [(1, 1, 1), (200, 300, 1)])
def test_a_pose_editors_canvas_is_scaled_to_the_photo(unit, tmp_path):
    people = [{"pose_keypoints_2d": (POSE / unit).ravel().tolist()}]
    path = write(tmp_path, [{"canvas_width": 200, "canvas_height": 300, "people": people}])
    np.testing.assert_allclose(read_pose(path), POSE, rtol=1e-5)
    np.testing.assert_allclose(read_pose(path, size=(400, 600)), POSE * (2, 2, 1), rtol=1e-5)


def test_text_has_x_first_and_minus_one_for_missing(tmp_path):
    np.savetxt(tmp_path / "p.txt", [(-1, -1), *POSE[1:, :2]])
    np.testing.assert_allclose(read_pose(tmp_path / "p.txt"), [(0, 0, 0), *POSE[1:]])


def test_a_whole_body_gives_its_body_and_points_to_maps(tmp_path, caplog):
    np.save(tmp_path / "p.npy", np.vstack([POSE, np.ones((116, 3))]))
    np.testing.assert_allclose(read_pose(tmp_path / "p.npy"), POSE)
    assert "18 body joints" in caplog.text and "data.maps" in caplog.text


def test_nobody_gives_missing_joints_and_says_so(tmp_path, caplog):
    assert not read_pose(write_openpose(tmp_path / "p.json")).any()
    assert "no person" in caplog.text


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ('{"people": [', "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ({"people": [{"pose_keypoints_2d": [1.5] * 53}]}, "53 numbers"),
        ({"people": [{"pose_keypoints_2d": [0.5] * 54}]}, "from 0 to 1"),
        ({"people": [{"pose_keypoints_2d": [1e30] * 54}]}, "beyond"),
        ({"people": [{"pose_keypoints_2d": [9] * 54}] * 1001}, "more than 1000 people"),
        ({"name": "x"}, "Give OpenPose JSON"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_named_with_the_cause(document, message, tmp_path):
    with pytest.raises(UserError, match=rf"p\.json: .*{message}"):
        read_pose(write(tmp_path, document))


def test_a_file_that_json_reads_but_that_is_too_deep_to_search_is_refused(tmp_path):
    depth = sys.getrecursionlimit() * 6 // 10  # torch.compile raises the limit
    with pytest.raises(UserError, match=r"p\.json: .*nested too deeply"):
        read_pose(write(tmp_path, '{"a":' * depth + "{}" + "}" * depth))


KEYS = ["people", "pose_keypoints_2d", "keypoints", "keypoint_scores", "image_id", "canvas_width", "canvas_height"]
numbers = st.floats() | st.integers()
documents = st.recursive(
    st.none() | numbers | st.text(max_size=3) | numbers.map(lambda x: [x] * 54) | numbers.map(lambda x: [[x, 3]] * 17),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=300)
@given(documents)
def test_any_json_gives_a_finite_pose_or_a_message(tmp_path, document):
    try:
        pose = read_pose(write(tmp_path, json.dumps(document)))
    except UserError as error:
        assert "p.json" in str(error)
    else:
        assert pose.shape == (18, 3) and np.isfinite(pose).all()


def test_real_files_give_upright_figures(samples, caplog):
    paths = [path for path in (samples / "pose-formats").rglob("*") if path.suffix in (".json", ".txt")]
    assert len(paths) >= 50
    for path in paths:
        pose = read_pose(path)
        hips = pose[[8, 11]][pose[[8, 11], 2] > 0]
        assert np.count_nonzero(pose[:, 2]) >= 8 and (hips[:, 1] > pose[1, 1]).all(), path
    assert "implausible" not in caplog.text
