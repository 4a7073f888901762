"""Frames and keypoints meet by time, in the picture that a player shows."""

import json
from fractions import Fraction

import numpy as np
import pytest
from PIL import Image

from gpa.data.poses.pose import OTHER_SIDE, make_pose
from gpa.data.video import alignment, following
from gpa.data.video.alignment import KeypointOptions, align
from gpa.data.video.decoding import Video
from gpa.errors import UserError
from tests.videos import FRAMES, JOINTS, write_results, write_video

X, Y = JOINTS[..., 0], JOINTS[..., 1]
# Each display matrix, with the frame and the joints that must be stored for it to show FRAMES and JOINTS.
STORED = {
    (0, 1, -1, 0): (np.rot90, np.dstack([Y, 95 - X])),
    (0, -1, 1, 0): (lambda x: np.rot90(x, -1), np.dstack([95 - Y, X])),
    (-1, 0, 0, -1): (lambda x: np.rot90(x, 2), 95 - JOINTS),
    (-1, 0, 0, 1): (np.fliplr, np.dstack([95 - X, Y])[:, OTHER_SIDE]),
    (1, 0, 0, -1): (np.flipud, np.dstack([X, 95 - Y])[:, OTHER_SIDE]),
    (0, 1, 1, 0): (lambda x: x.swapaxes(0, 1), np.dstack([Y, X])[:, OTHER_SIDE]),
}


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    return Video.scan(write_video(tmp_path_factory.mktemp("video") / "clip.mp4"))


def aligned(video, joints, **options):
    joints = joints if isinstance(joints, dict) else dict(enumerate(joints))
    return align(video, [write_results(video.path.with_suffix(".json"), joints)], KeypointOptions(**options))


def assert_on_frames(poses, numbers):
    assert list(poses) == list(numbers)
    np.testing.assert_allclose(np.stack(list(poses.values()))[:, 2:, :2], JOINTS[list(numbers), 2:], atol=0.6)


def assert_shows_the_frames(video):
    assert np.abs(np.array(list(video.frames()), int) - FRAMES).mean() < 4


@pytest.mark.parametrize("matrix", STORED, ids=str)
def test_a_turned_or_mirrored_clip_is_read_as_shown_with_keypoints_of_either_picture(matrix, tmp_path):
    store, joints = STORED[matrix]
    video = Video.scan(write_video(tmp_path / "clip.mp4", [store(frame) for frame in FRAMES], matrix))
    assert_shows_the_frames(video)
    for found in (JOINTS, joints):
        assert_on_frames(aligned(video, found), range(30))


def test_an_anamorphic_clip_is_read_as_shown_with_keypoints_of_either_picture(tmp_path):
    frames = [np.asarray(Image.fromarray(frame).resize((72, 96))) for frame in FRAMES]
    video = Video.scan(write_video(tmp_path / "clip.mp4", frames, pixel_aspect=Fraction(4, 3)))
    assert_shows_the_frames(video)
    for found in (JOINTS, JOINTS * (0.75, 1)):
        assert_on_frames(aligned(video, found), range(30))


def test_where_nothing_moves_a_mirrored_clip_needs_the_option(tmp_path):
    video = Video.scan(write_video(tmp_path / "clip.mp4", [np.fliplr(FRAMES[0])] * 2, (-1, 0, 0, 1)))
    joints = STORED[-1, 0, 0, 1][1][[0, 0]]
    with pytest.raises(UserError, match="--keypoint-frame shown or"):
        aligned(video, joints)
    np.testing.assert_allclose(aligned(video, joints, keypoint_frame="stored")[1][2:, :2], JOINTS[0, 2:], atol=0.01)


@pytest.mark.parametrize(("frames", "first"), [(range(30), 1), (range(3, 30), 1), (range(3, 30), 0), (range(15), 0)])
def test_numbers_that_reach_an_end_of_the_clip_tell_where_they_start(frames, first, video):
    assert_on_frames(aligned(video, {n + first: JOINTS[n] for n in frames}), frames)


@pytest.mark.parametrize(("frames", "first"), [(range(5, 20), 0), (range(5, 20), 1), (range(29), 1)])
def test_other_numbers_need_the_option(frames, first, video):
    joints = {n + first: JOINTS[n] for n in frames}
    with pytest.raises(UserError, match="--first-frame 0 or --first-frame 1"):
        aligned(video, joints)
    assert_on_frames(aligned(video, joints, first_frame=first), frames)


def test_one_frame_too_many_is_dropped(video):
    assert_on_frames(aligned(video, JOINTS[[*range(30), 29]]), range(30))


@pytest.mark.parametrize("rate", [10, 15, 60])
def test_keypoints_at_another_rate_are_refused_until_it_is_given(rate, video):
    frames = np.arange(rate) * 30 // rate
    with pytest.raises(UserError, match=f"--keypoint-fps.* {rate}\\."):
        aligned(video, JOINTS[frames])
    assert_on_frames(aligned(video, JOINTS[frames], keypoint_fps=rate), np.unique(frames))


@pytest.mark.parametrize("side", [24, 48, 64, 144, 288])
def test_keypoints_of_a_resized_copy_are_refused_until_its_size_is_given(side, video):
    joints = (JOINTS + 0.5) * side / 96 - 0.5
    with pytest.raises(UserError, match="--keypoint-frame"):
        aligned(video, joints)
    assert_on_frames(aligned(video, joints, keypoint_frame=(side, side)), range(30))


def test_keypoints_that_move_across_a_still_figure_are_refused(tmp_path):
    video = Video.scan(write_video(tmp_path / "clip.mp4", FRAMES[15:16] * 30))
    with pytest.raises(UserError, match="do not follow the figure"):
        aligned(video, JOINTS)


def test_too_many_frames_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    (tmp_path / "a.json").write_text(json.dumps([{"image_id": n} for n in range(200_001)]))
    monkeypatch.delattr(alignment, "KeypointFile")
    with pytest.raises(UserError, match="more than 200,000 frames"):
        alignment.numbered_frames([tmp_path / "a.json"])


def test_bystanders_who_jump_about_cost_the_same_in_every_frame(monkeypatch):
    rng, compared, moves = np.random.default_rng(0), [], following._moves
    monkeypatch.setattr(following, "_moves", lambda before, after: compared.append(len(before)) or moves(before, after))
    frames = {n: [make_pose(JOINTS[0] / 4 + rng.uniform(0, 2000, 2)) for _ in range(5)] for n in range(100)}
    for n in [*range(40, 60), *range(70, 100)]:
        frames[n].append(make_pose(JOINTS[0] + n))
    assert list(following.follow(frames, 0.1)) == [*range(40, 60), *range(70, 100)]
    assert max(compared) < 40
