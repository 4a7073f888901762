import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from gpa.data import read_pairs
from gpa.data.layouts import read_split
from gpa.data.layouts.reading import ReadOptions
from gpa.data.poses.pose import make_pose
from gpa.data.video import store
from gpa.data.video.following import steady_boxes
from gpa.errors import UserError
from tests.datasets import write_openpose
from tests.runs import TINY, gpa
from tests.videos import FRAMES, JOINTS, write_clip, write_results, write_video


@pytest.fixture
def videos(tmp_path):
    for n in range(4):
        write_clip(tmp_path / f"videos/signer{n // 2}_sample{n}_color.mp4", seed=n)
    shutil.copy(tmp_path / "videos/signer0_sample0_color.mp4", tmp_path / "videos/signer0_sample0_depth.mp4")
    return tmp_path / "videos"


def run_import(videos, *words):
    return gpa("data", "import-video", videos, "-o", videos.parent / "set", "--size", "128x64", *words)


def contents(root):
    return {name: [(x.source.stem, x.target.stem) for x in read_pairs(root, name)] for name in ("train", "test")}


def test_the_crop_follows_one_person_and_keeps_joints_on_their_pixels(tmp_path, capsys):
    outfit = write_clip(tmp_path / "videos/a.mp4", absent=(2, 3), bystander=True)
    assert run_import(tmp_path / "videos") is None
    assert "6 frames; left out 2" in capsys.readouterr().out
    for frame in read_split(tmp_path / "set", "train", ReadOptions()).split.photos:
        x, y = frame.pose[13, :2].round().astype(int)  # the left ankle
        assert frame.image().size == (64, 128)
        np.testing.assert_allclose(np.asarray(frame.image())[y, x], outfit.shoes, atol=40)


def test_a_figure_that_stays_gets_one_box_and_one_that_walks_a_slow_pan():
    rng = np.random.default_rng(0)
    figure = rng.uniform(0, (40, 100), (18, 2))
    staying, walking = (
        np.array(steady_boxes(np.stack(poses), (1000, 200), 0.5))
        for speed in (0, 3)
        for poses in [
            [make_pose(np.add(figure, (100 + speed * n, 50)) + rng.normal(0, 1.5, (18, 2))) for n in range(200)]
        ]
    )
    assert len(np.unique(staying, axis=0)) == 1
    assert (walking[:, 3] - walking[:, 1]).max() < 200
    assert abs(np.diff(walking[:, 0]) - 3).max() <= 1


def test_signers_are_split_by_person_and_pairs_stay_in_their_clip(videos):
    assert run_import(videos) is None
    splits = contents(videos.parent / "set")
    people = [{source.split("_")[0] for source, _ in pairs} for pairs in splits.values()]
    assert sorted(map(sorted, people)) == [["signer0"], ["signer1"]]
    assert all(a != b and a[:-7] == b[:-7] for pairs in splits.values() for a, b in pairs)
    assert len(list((videos.parent / "set/clips").iterdir())) == 4


def test_an_interrupted_import_carries_on_to_the_same_dataset(videos, monkeypatch, capsys):
    run_import(videos)
    expected = contents(videos.parent / "set")
    shutil.rmtree(videos.parent / "set")
    save = store.save_clip

    def interrupted(path, *rest):
        if "signer1" in path.name:
            raise KeyboardInterrupt
        save(path, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(store, "save_clip", interrupted)
        assert run_import(videos, "--workers", "1") == 130
    with pytest.raises(UserError, match="import was interrupted"):
        read_pairs(videos.parent / "set", "train")
    assert run_import(videos) is None
    assert "(2 were there already)" in capsys.readouterr().out
    assert contents(videos.parent / "set") == expected


def test_bad_clips_are_reported_and_the_rest_imported(videos, capsys):
    write_clip(videos / "signer2_cut.mp4")
    (videos / "signer2_cut.mp4").write_bytes((videos / "signer2_cut.mp4").read_bytes()[:900])
    write_clip(videos / "signer2_empty.mp4", absent=range(8))
    assert run_import(videos) is None
    printed = capsys.readouterr()
    assert "Imported 4 clips" in printed.out
    assert "signer2_cut.mp4: cannot be read as a video" in printed.err
    assert "signer2_empty.mp4: 0 of its frames show a figure" in printed.err


def test_copies_of_one_video_make_one_clip(tmp_path):
    write_clip(tmp_path / "videos/0/a.mp4")
    for n in range(1, 8):
        shutil.copytree(tmp_path / "videos/0", tmp_path / f"videos/{n}")
    assert run_import(tmp_path / "videos", "--workers", "8") is None
    assert len(store.read_index(tmp_path / "set").clips) == 1


def test_the_chal_experiment_trains_and_evaluates_on_clips(videos, tmp_path):
    run_import(videos)
    words = "experiment=chal", *TINY, "model.width=16", "perceptual=pyramid", "trainer.max_steps=2"
    assert gpa("train", *words, f"data.root={tmp_path / 'set'}", f"run_dir={tmp_path / 'run'}") is None
    assert gpa("evaluate", f"checkpoint={tmp_path / 'run'}", "metrics=[l1]") is None
    assert json.loads((tmp_path / "run/metrics.json").read_text())["pairs"] == 2 * 8 * 7


def test_videos_with_one_name_never_share_a_keypoint_file(tmp_path, capsys):
    for n, name in enumerate("ab"):
        write_clip(tmp_path / f"videos/{name}/clip.mp4", seed=n)
    (tmp_path / "poses/a").mkdir(parents=True)
    (tmp_path / "videos/a/clip.json").rename(tmp_path / "poses/a/clip.json")
    shutil.copy(tmp_path / "poses/a/clip.json", tmp_path / "poses")
    assert run_import(tmp_path / "videos", "--keypoints", tmp_path / "poses") is None
    assert "b/clip.mp4: another video has its name" in capsys.readouterr().err
    assert len(store.read_index(tmp_path / "set").clips) == 1


def splits_of(root):
    return sorted((clip.name[:-9], clip.split) for clip in store.read_index(root).clips)


@pytest.mark.parametrize("given", [["videos"], ["videos/Train", "videos/val"], ["videos/Train/a.mp4", "videos/val/x"]])
def test_folders_called_train_and_test_are_the_split(given, tmp_path):
    for n, name in enumerate(["Train/a", "val/x/b", "val/x/c"]):
        write_clip(tmp_path / f"videos/{name}.mp4", seed=n, frames=2)
    assert gpa("data", "import-video", *(tmp_path / x for x in given), "-o", tmp_path / "set", "--size=32x16") is None
    assert splits_of(tmp_path / "set") == [("a", "train"), ("b", "test"), ("c", "test")]


@pytest.mark.parametrize(
    ("names", "split"),
    [(["a.mp4", "b.mp4"], "train"), (["train/a.mp4", "test/b.mts"], "test")],
    ids=["flat", "folders"],
)
def test_one_video_under_two_names_is_in_one_split(names, split, tmp_path):
    write_clip(tmp_path / "clip.mp4", frames=2)
    for path in (tmp_path / "videos" / name for name in names):
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(tmp_path / "clip.mp4", path)
        shutil.copy(tmp_path / "clip.json", path.with_suffix(".json"))
    run_import(tmp_path / "videos")
    assert splits_of(tmp_path / "set") == [("a", split), ("b", split)]


def test_the_check_names_footage_that_was_encoded_again_for_the_other_split(tmp_path, capsys):
    for name, quality in (("train/a", 12), ("test/b", 24)):
        write_video(tmp_path / f"videos/{name}.mp4", FRAMES[:3], quality=quality)
        write_results(tmp_path / f"videos/{name}.json", dict(enumerate(JOINTS[:3])))
    write_clip(tmp_path / "videos/test/c.mp4", frames=2)
    run_import(tmp_path / "videos")
    gpa("data", "check", tmp_path / "set", "--sheet", tmp_path / "sheet.png")
    assert re.findall(r"its outfit (\w)-\w+ is in both splits", capsys.readouterr().out) == ["b"]


def test_corrected_keypoints_and_a_new_export_replace_their_clip(tmp_path):
    video, root = write_video(tmp_path / "videos/a.mp4", FRAMES[:4]), tmp_path / "set"
    for n in range(4):
        write_openpose(tmp_path / f"videos/a/a_{n:012}_keypoints.json", *[make_pose(JOINTS[n])] * (n != 2))
    run_import(video.parent)
    write_openpose(tmp_path / f"videos/a/a_{2:012}_keypoints.json", make_pose(JOINTS[2]))
    run_import(video.parent)
    (before,) = store.read_index(root).clips
    write_video(video, FRAMES[:4], quality=20)
    run_import(video.parent)
    (after,) = store.read_index(root).clips
    assert (before.frames, after.outfit, after.split) == (4, before.outfit, before.split) and after.name != before.name
    assert list((root / "clips").iterdir()) == [store.clip_path(root, after.name)]


def test_a_namesake_stays_and_shares_the_split_of_a_clip_whose_video_is_gone(tmp_path):
    write_clip(tmp_path / "videos/a.mp4", frames=2)
    run_import(tmp_path / "videos")
    shutil.rmtree(tmp_path / "videos")
    write_clip(tmp_path / "moved/a.mp4", seed=1, frames=2)
    run_import(tmp_path / "moved")
    assert splits_of(tmp_path / "set") == [("a", "train")] * 2


def test_a_later_split_by_person_leaves_no_trained_person_in_the_test(videos):
    run_import(videos, "--split-by", "video")
    assert [split for _, split in splits_of(videos.parent / "set")].count("test") == 1
    run_import(videos, "--split-by", "person")
    assert {split for _, split in splits_of(videos.parent / "set")} == {"train"}


def test_clips_are_added_to_an_earlier_releases_dataset_and_a_changed_file_is_kept(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "stored/v1/videos", root := tmp_path / "set")
    before = splits_of(root)
    write_clip(tmp_path / "videos/c.mp4", frames=2)
    assert run_import(tmp_path / "videos", "--size=32x16") is None
    assert splits_of(root) == [*before, ("c", "train")]
    (clip := next(root.glob("clips/c-*"))).write_text("mine")
    assert "so it is kept" in run_import(tmp_path / "videos", "--size=32x16") and clip.read_text() == "mine"
