"""Keypoint files as today's detectors write them. Each tool's layout is from its own source."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpa.data import read_pairs, read_pose
from gpa.data.figures import figure_split
from gpa.data.poses.files import KeypointFile, pose_from_array
from gpa.data.poses.pose import JOINTS
from gpa.data.video.alignment import find_keypoints, numbered_frames
from gpa.data.video.following import without_strays
from gpa.errors import UserError
from tests.data.test_pose_files import COCO_17, NAMED, POSE, in_order

SIZE = 200, 300
COCO, UNIT = in_order(COCO_17), np.array([*SIZE, 1])
# From MediaPipe's documentation.
LANDMARKS = [
    "nose",
    "",
    "left_eye",
    "",
    "",
    "right_eye",
    "",
    "left_ear",
    "right_ear",
    "",
    "",
    *COCO_17[5:11],
    *[""] * 6,
    *COCO_17[11:],
    *[""] * 4,
]
FLAT, INSTANCE = POSE.ravel().tolist(), {"keypoints": COCO[:, :2].tolist(), "keypoint_scores": [1] * 17}
POINTS = [{"x": x, "y": y, "z": -0.2, "visibility": 1} for x, y, _ in (in_order(LANDMARKS) / UNIT).tolist()]


def npy(array, **options):
    np.save(file := io.BytesIO(), array, **options)
    return file.getvalue()


def coco_annotations(*names):
    return {
        "images": [{"id": 5 + n, "file_name": name, "width": 100, "height": 150} for n, name in enumerate(names)],
        "annotations": [
            {"image_id": 5 + n, "keypoints": (COCO * (0.5, 0.5, 2)).ravel().tolist()} for n in range(len(names))
        ],
    }


FILES = {
    "coco.json": coco_annotations("photo.png"),
    "mmpose.json": {"meta_info": {}, "instance_info": [INSTANCE]},
    "mmpose-video.json": {"instance_info": [{"frame_id": 1, "instances": [INSTANCE]}]},
    "dwpose.json": {"bodies": {"candidate": (POSE / UNIT)[::-1, :2].tolist(), "subset": [list(range(18))[::-1]]}},
    "dwpose-134.json": {"keypoints": [in_order([*JOINTS, *[""] * 116])[:, :2].tolist()], "scores": [[1] * 134]},
    "yolo.json": [{"name": "person", "keypoints": dict(zip(("x", "y", "visible"), COCO.T.tolist(), strict=True))}],
    "yolo.txt": " ".join(map(str, [0, 0.5, 0.5, 1, 1, *(COCO / UNIT).ravel(), 0.9])).encode(),
    "alphapose-open.json": {"photo.png": {"version": "AlphaPose", "people": [{"pose_keypoints_2d": FLAT}]}},
    "alphapose-cmu.json": {"photo.png": {"bodies": [{"joints": FLAT}]}},
    "editor.json": {"width": 400, "height": 600, "keypoints": [*POSE[:, :2].tolist(), *(2 * POSE[:, :2]).tolist()]},
    "mediapipe.json": POINTS,
    "mediapipe-tasks.json": {"pose_landmarks": [POINTS]},
    "mediapipe.npy": npy([list(x.values()) for x in POINTS]),
    "bare.json": POSE.tolist(),
    "array.npy": npy(POSE[None]),
}
CONTENTS = {name: x if isinstance(x, bytes) else json.dumps(x).encode() for name, x in FILES.items()}


def read_sequence(files):
    return {number: file.people(name, SIZE, "auto") for number, (file, name) in numbered_frames(files).items()}


def assert_is_the_pose(found):
    np.testing.assert_allclose(np.delete(found, 1, 0), np.delete(POSE, 1, 0), rtol=1e-5)  # some make up the neck


@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_the_pose_alone_in_a_sequence_and_in_a_dataset(name, tmp_path):
    for number in range(2):
        (path := tmp_path / f"outfit/{number}{Path(name).suffix}").parent.mkdir(exist_ok=True)
        path.write_bytes(CONTENTS[name])
        figure_split("test", SIZE).photos[0].image().save(path.with_suffix(".png"))
    assert_is_the_pose(read_pose(path, size=SIZE))
    frames = read_sequence(sorted(path.parent.glob(f"*{path.suffix}")))
    assert list(frames) == [0, 1]
    assert_is_the_pose(frames[1][-1])
    assert_is_the_pose(read_pairs(tmp_path, "train")[0].target.pose)


def test_candidates_are_read_with_their_subset(tmp_path):
    np.savetxt(tmp_path / "a_candidate.txt", np.column_stack([POSE, range(18)])[1:])
    np.savetxt(tmp_path / "a_subset.txt", [[*range(-1, 17), 20, 17]])
    for name in ("a_candidate.txt", "a_subset.txt"):
        np.testing.assert_allclose(read_pose(tmp_path / name), [(0, 0, 0), *POSE[1:]])


@pytest.mark.parametrize(
    "document",
    [
        [{"frame_id": n, "keypoints": FLAT} for n in range(3)],
        [{"frame_id": n, "instances": [INSTANCE] * n} for n in range(3)],
        {f"{n}.jpg": {"people": [{"pose_keypoints_2d": FLAT}]} for n in range(3)},
        [[INSTANCE], [], [INSTANCE]],
        [POINTS] * 3,
        [POSE.tolist()] * 3,
        coco_annotations("f0.jpg", "f1.jpg", "f2.jpg"),
    ],
)
def test_one_file_holds_a_sequence(document, tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(document))
    frames = read_sequence([tmp_path / "m.json"])
    assert list(frames) == [0, 1, 2]
    assert_is_the_pose(frames[2][0])


def test_one_file_describes_a_datasets_photos(tmp_path):
    for name in (names := ["a/1.jpg", "a/2.jpg", "b/1.jpg", "b/2.jpg"]):
        (tmp_path / "images" / name).parent.mkdir(parents=True, exist_ok=True)
        figure_split("test", SIZE).photos[0].image().save(tmp_path / "images" / name)
    (tmp_path / "annotations.json").write_text(json.dumps(coco_annotations(*names)))
    pairs = read_pairs(tmp_path, "train")
    assert len(pairs) == len(read_pairs(tmp_path, "test")) == 2
    assert_is_the_pose(pairs[0].source.pose)
    assert_is_the_pose(read_pose(tmp_path / "annotations.json", size=SIZE, image=7))


def test_a_canvas_of_another_shape_does_not_stretch_the_figure_and_faint_joints_are_missing(tmp_path):
    joints = np.add(POSE, (150, 0, 0))
    joints[4, 2] = 0.01
    (tmp_path / "p.json").write_text(
        json.dumps({"canvas_width": 500, "canvas_height": 300, "keypoints": joints.tolist()})
    )
    np.testing.assert_allclose(
        read_pose(tmp_path / "p.json", size=SIZE), POSE * (np.arange(18) != 4)[:, None], atol=1e-4
    )
    np.testing.assert_allclose(pose_from_array(POSE[None], SIZE, "pose"), POSE)


def test_human36ms_order_is_called_implausible(tmp_path, caplog):
    legs, arms = (
        [NAMED[f"{side}_{x}"] for side in sides for x in names]
        for sides, names in (
            (("right", "left"), ("hip", "knee", "ankle")),
            (("left", "right"), ("shoulder", "elbow", "wrist")),
        )
    )
    pelvis = (POSE[8] + POSE[11]) / 2
    np.save(tmp_path / "p.npy", [pelvis, *legs, (pelvis + POSE[1]) / 2, POSE[1], POSE[0], POSE[14], *arms])
    read_pose(tmp_path / "p.npy")
    assert "implausible" in caplog.text


@pytest.mark.parametrize("joint", [0, 3, 4, 8, 13])
def test_a_stray_joint_is_dropped_and_a_figure_that_comes_closer_is_not(joint):
    motion = np.array([POSE * (zoom, zoom, 1) for zoom in np.linspace(1, 6, 9)])
    expected, motion[2, joint, :2] = motion.copy(), (4000, -3000)
    expected[2, joint] = 0
    np.testing.assert_array_equal(without_strays(motion), expected)


def test_loose_files_for_each_frame_are_found(tmp_path):
    for name in (names := ["cam01.0000.json", "cam01.0001.json", "cam01_2.json", "cam010.0000.json"]):
        (tmp_path / name).touch()
    assert [x.name for x in find_keypoints(Path("cam01.mp4"), tmp_path)] == names[:2]


def test_a_pickle_is_not_loaded():
    with pytest.raises(UserError, match=r"p\.npy: .*never unpickled"):
        KeypointFile.read(Path("p.npy"), npy(np.array({"a": 1}), allow_pickle=True))


@pytest.mark.parametrize("spell", [float, str])
def test_a_bare_list_may_start_with_a_missing_joint_and_spell_its_numbers_as_text(spell, tmp_path):
    rows = [[None, None, 0], *([spell(x) for x in row] for row in POSE[1:].tolist())]
    (path := tmp_path / "pose.json").write_text(json.dumps(rows))
    np.testing.assert_array_equal(read_pose(path), [[0, 0, 0], *POSE[1:]])


def read_or_refuse(name, content):
    try:
        file = KeypointFile.read(Path(name), content)
        poses = [pose for image in file.images for pose in file.people(image, SIZE, "auto")]
    except UserError as error:
        assert name in str(error)
    else:
        assert all(pose.shape == (18, 3) and np.isfinite(pose).all() for pose in poses)


def paths_in(value, path=()):
    yield path
    for key, x in value.items() if isinstance(value, dict) else enumerate(value[:2]) if isinstance(value, list) else ():
        yield from paths_in(x, (*path, key))


@settings(max_examples=300)
@given(st.sampled_from(sorted(FILES)), st.data())
def test_a_damaged_file_gives_poses_or_a_message(name, data):
    content = CONTENTS[name]
    place = data.draw(st.integers(0, len(content)))
    read_or_refuse(
        name, content[:place] + data.draw(st.binary(max_size=2)) + content[place + data.draw(st.integers(0, 9)) :]
    )
    if name.endswith(".json"):
        *above, last = data.draw(st.sampled_from(list(paths_in([document := json.loads(content)]))[1:]))
        parent = holder = [document]
        for key in above:
            parent = parent[key]
        parent[last] = data.draw(
            st.sampled_from([None, [], {}, "x", True, -3, 1e300, float("nan"), [[]], [None], [[1, 2]], {"x": 1}])
        )
        read_or_refuse(name, json.dumps(holder[0]).encode())


def test_the_sample_files_give_their_photos_pose(samples):
    folder = samples / "failing-inputs"
    expected = read_pose(folder / "photo_keypoints.json")
    for kind in (
        "alphapose",
        "candidate-subset",
        "coco-annotations",
        "dwpose",
        "editor-two-people",
        "mmpose",
        "npy",
        "yolo",
    ):
        for path in (folder / kind).iterdir():
            pose = read_pose(path, size=(256, 256))
            assert pose[:, 2].sum() > 12 and abs(pose - expected)[pose[:, 2] > 0].max() < 6, path
