import json
import os
import signal

import av
import numpy as np
import pytest
from PIL import Image, ImageSequence

from gpa.data.figures import figure_split
from gpa.data.poses.files import as_openpose
from gpa.data.video.alignment import KeypointOptions
from gpa.inference.model import Model
from gpa.inference.movies import write_movie
from gpa.inference.sequences import followed, read_motion, steady
from gpa.marking import NOTICE
from gpa.models import Generator
from tests.data.test_pose_files import BODY_25B, in_order
from tests.datasets import write_openpose
from tests.runs import gpa
from tests.videos import JOINTS, write_clip, write_results, write_video

START, END = (photo.pose for photo in figure_split("test", (240, 320)).photos[:2])
MOTION = np.linspace(START, END, 30)


def test_short_gaps_are_bridged_long_ones_held_and_jitter_smoothed():
    gappy = MOTION.copy()
    gappy[3:6], gappy[10:20, 4], gappy[22:29] = 0, 0, 0
    result = steady(gappy, max_gap=3, sigma=0)
    np.testing.assert_allclose(result[:10], MOTION[:10], rtol=1e-5)
    assert not result[10:20, 4].any() and (result[22:29] == result[21]).all()
    noise = np.random.default_rng(0).normal(size=MOTION.shape) * (1, 1, 0)
    assert np.abs(steady(MOTION + noise, 3, sigma=1) - MOTION)[3:-3].std() < 0.65 * np.abs(noise).std()


def test_the_frame_follows_only_a_figure_that_walks_away():
    walking = MOTION + np.arange(30)[:, None, None] * np.array([40, 0, 0])
    assert followed(MOTION) is MOTION
    assert np.ptp(followed(walking)[:, 1, 0]) < 60


@pytest.mark.parametrize("poses", ["frames", "list.json", "clip.mp4"])
def test_each_kind_of_motion_gives_an_mp4_for_browsers_and_encodes_the_source_once(
    poses, guided_run, files, monkeypatch
):
    for number, pose in enumerate(MOTION[::4]):
        write_openpose(files / f"frames/pose{5 * number + 5}.json", *[pose] * (number != 3))
    (files / "list.json").write_text(json.dumps([as_openpose([pose]) for pose in MOTION[::4]]))
    write_clip(files / "clip.mp4")
    calls, encode = [], Generator.encode_source
    monkeypatch.setattr(Generator, "encode_source", lambda *given: calls.append(1) or encode(*given))
    assert gpa("animate", guided_run, "--source", "photo.png", "--poses", poses, "-o", "o.mp4", "--height", 99) is None
    with av.open("o.mp4") as movie:
        codec, frames = (
            movie.streams.video[0].codec_context,
            [x.to_ndarray(format="rgb24") for x in movie.decode(video=0)],
        )
        assert (codec.name, codec.pix_fmt, movie.metadata["comment"]) == ("h264", "yuv420p", NOTICE)
    assert (len(frames), len(calls)) == (8, 1)
    assert np.abs(frames[0].astype(int) - frames[-1]).mean() > 2


def test_a_gif_has_each_frames_own_colours_and_keeps_time(tmp_path):
    frames = [photo.image() for photo in figure_split("test", (45, 64)).photos[:12:2]]
    write_movie(tmp_path / "a.gif", 30, (iter(frames)))
    gif = Image.open(tmp_path / "a.gif")
    assert (gif.info["comment"], gif.info["loop"]) == (NOTICE.encode(), 0)
    read = [(frame.convert("RGB"), frame.info["duration"]) for frame in ImageSequence.Iterator(gif)]
    assert sum(duration for _, duration in read) == 200
    assert all(np.abs(np.asarray(a, int) - b).mean() < 0.5 for (a, _), b in zip(read, frames, strict=True))


def test_a_clip_of_varying_rate_follows_its_timestamps(tmp_path):
    times = [0, 1, 2, 3, 7, 8, 9]
    with av.open(str(tmp_path / "clip.mp4"), "w") as movie:
        stream = movie.add_stream("libx264", 10)
        stream.width, stream.height = 240, 320
        for time in times:
            (frame := av.VideoFrame.from_image(Image.new("RGB", (240, 320)))).pts = time
            movie.mux(stream.encode(frame))
        movie.mux(stream.encode())
    np.save(tmp_path / "clip.npy", MOTION[times])
    poses, _, rate = read_motion(tmp_path / "clip.mp4", (240, 320), KeypointOptions(), None)
    shown = np.array([abs(MOTION - pose).sum((1, 2)).argmin() for pose in poses])
    assert (len(poses) - 1) / rate == pytest.approx(0.9, abs=0.07) and (shown == 3).sum() / rate == pytest.approx(
        0.4, abs=0.1
    )


@pytest.mark.parametrize("numbers", [range(0, 30, 3), range(8, 24), [0, 15, 29]])
@pytest.mark.parametrize("rate", [None, 10, 60])
def test_an_animation_has_its_clips_length_and_pace(numbers, rate, tmp_path):
    write_video(tmp_path / "clip.mp4")
    write_results(tmp_path / "clip.json", {number: JOINTS[number] for number in numbers})
    poses, _, found = read_motion(tmp_path / "clip.mp4", (240, 320), KeypointOptions(), None, rate)
    assert (len(poses), found) == (rate or 30, rate or 30)
    wrists = steady(poses, max_gap=0, sigma=0)[:, 4, :2]
    frames = (np.arange(len(poses)) * 30 // found).astype(int)
    posed = frames[(min(numbers) <= frames) & (frames <= max(numbers))]
    frames = frames.clip(posed[0], posed[-1])
    np.testing.assert_allclose(wrists, JOINTS[frames, 4], atol=0.01)


@pytest.mark.parametrize("rate", [50, 60, 240])
def test_a_fast_gif_keeps_its_pace_with_delays_that_browsers_obey(rate, tmp_path):
    write_movie(tmp_path / "a.gif", rate, (Image.new("RGB", (4, 4), (n, 0, 0)) for n in range(rate)))
    delays = [frame.info["duration"] for frame in ImageSequence.Iterator(Image.open(tmp_path / "a.gif"))]
    assert min(delays) >= 20 and 990 <= sum(delays) <= 1000


def test_an_mp4_is_tagged_with_the_matrix_that_it_uses(tmp_path):
    write_movie(tmp_path / "a.mp4", 25, ([Image.new("RGB", (32, 32), (255, 0, 0))]))
    with av.open(tmp_path / "a.mp4") as movie:
        frame = next(movie.decode(video=0))
    assert (frame.colorspace, frame.color_range) == (1, 1)
    np.testing.assert_allclose([bytes(plane)[0] for plane in frame.planes], [63, 102, 240], atol=1)  # BT.709's red


def test_a_scrambled_motion_is_refused_and_sigterm_leaves_nothing(guided_run, files, monkeypatch):
    np.save("motion.npy", [in_order(BODY_25B)] * 3)
    words = "animate", guided_run, "--source", "photo.png", "--poses", "motion.npy", "-o"
    assert "body25b" in gpa(*words, "o.gif")
    (files / "mine.gif").write_text("mine")
    assert "so it is kept" in gpa(*words, "mine.gif", "--order", "body25b")
    before = set(files.iterdir())
    draws, render = [], Model.render
    monkeypatch.setattr(
        Model, "render", lambda *x: draws.append(len(draws) and os.kill(os.getpid(), signal.SIGTERM)) or render(*x)
    )
    assert gpa(*words, "o.gif", "--order", "body25b") == 143
    assert set(files.iterdir()) == before


def test_start_and_end_choose_the_frames(guided_run, files):
    (files / "motion.json").write_text(json.dumps([as_openpose([pose]) for pose in MOTION]))
    words = "animate", guided_run, "--source", "photo.png", "--poses", "motion.json", "-o", "o.mp4"
    assert gpa(*words, "--start", "0.2", "--end", "0.4") is None
    assert len(list(av.open("o.mp4").decode(video=0))) == 5
    assert "lasts 1.2 s" in gpa(*words, "--start", "2")
