"""A run knows what made it, can be repeated from that, and keeps its split and what others put into its folder."""

import json
import shutil
import subprocess

import pytest
import torch
import yaml
from safetensors.torch import load_file

import gpa as package
from gpa.data import read_pairs
from gpa.data.figures import figure_split
from gpa.models.model_file import describe_model, load_model, trained_on, weights_checksum
from gpa.training.run_folder import read_config
from tests import datasets
from tests.runs import ROOT, TINY, gpa, read_log

PHOTOS = figure_split("test", (64, 64)).photos  # two of each outfit
WORDS = (*TINY, "validation.share=0.2", "trainer.max_steps=2", "trainer.save_every=1", "seed=3")


def train(folder, *words):
    return gpa("train", *WORDS, f"data.root={folder / 'data'}", f"run_dir={folder / 'run'}", *words)


def photos_in(root, *splits):
    return [pair.source for split in splits for pair in read_pairs(root, split)]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    datasets.write_folder(folder / "data", PHOTOS[:12])
    assert train(folder) is None
    return folder


@pytest.fixture
def copy(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


def test_a_model_says_what_made_it_without_a_local_path(original):
    record = describe_model(original / "run/model.safetensors").record
    head = subprocess.run(["git", "rev-parse", "HEAD"], cwd=ROOT, capture_output=True, text=True).stdout.strip()
    assert (record.version, record.seed) == (package.__version__, 3)
    assert (record.commit or "").removesuffix("-dirty") == head * (ROOT / ".git").exists()
    assert record.command == (*WORDS, "data.root=...", "run_dir=...")
    assert original.name.encode() not in (original / "run/model.safetensors").read_bytes()
    assert (
        f"run_dir={original / 'run'}" in yaml.safe_load((original / "run/config.yaml").read_text())["record"]["command"]
    )


def test_a_model_and_its_checkpoint_tell_the_training_photos_after_they_were_renamed(original, tmp_path):
    config, model = read_config(original / "run"), original / "run/model.safetensors"
    held = {*config["validation"]["outfits"], *config["data"]["test_outfits"]}
    datasets.write_folder(tmp_path, PHOTOS[:14], "train/x{outfit}/y{stem}.jpg", "train/x{outfit}/y{stem}.json")
    photos, first = photos_in(tmp_path, "train"), {photo.outfit for photo in PHOTOS[:12]}
    expected = [photo.outfit[1:] in first - held for photo in photos]
    checkpoint = original / "run/checkpoints/step-000000002.safetensors"
    assert sum(expected) == 8 and trained_on(model, photos) == trained_on(checkpoint, photos) == expected
    assert trained_on(ROOT / "tests/stored/v1/run/model.safetensors", photos[:2]) == [None, None]
    torch.testing.assert_close(load_model(checkpoint)[0].state_dict(), load_file(model), rtol=0, atol=0)
    earlier = checkpoint.with_stem("step-000000001")
    assert weights_checksum(checkpoint) == weights_checksum(model) != weights_checksum(earlier)


def test_a_run_is_repeated_from_its_config_file_alone_unless_its_data_has_changed(copy, tmp_path, monkeypatch):
    (tmp_path / "record").mkdir()
    shutil.copy(copy / "run/config.yaml", tmp_path / "record")
    monkeypatch.chdir(tmp_path)
    words = "train", "--config-path", "record", "--config-name", "config"
    assert gpa(*words, "run_dir=again") is None
    assert weights_checksum(tmp_path / "again/model.safetensors") == weights_checksum(copy / "run/model.safetensors")
    datasets.write_folder(copy / "data", PHOTOS[12:14])
    assert "cannot be repeated" in gpa(*words, "run_dir=changed", f"data.root={copy / 'data'}")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["again", "copy", "record"]


def repeat(run, *words):
    """The refusal to repeat a run, or whether the repeat has its weights."""
    again = run.with_name("again")
    refusal = gpa("train", "--config-path", run, "--config-name", "config", f"run_dir={again}", *words)
    return refusal or weights_checksum(again / "model.safetensors") == weights_checksum(run / "model.safetensors")


def test_a_run_that_the_clock_ended_is_repeated_to_its_last_step(original, tmp_path):
    hours = "trainer.max_steps=null", "trainer.max_hours=1e-9"
    assert train(tmp_path, f"data.root={original / 'data'}", *hours) is None
    assert repeat(tmp_path / "run") is True
    assert read_config(tmp_path / "again")["trainer"]["max_steps"] == read_log(tmp_path / "run")[-1]["step"]
    assert "seed=3" in describe_model(tmp_path / "again/model.safetensors").record.command


@pytest.mark.parametrize("rate", [(), ("trainer.learning_rate=0.1",)])
def test_an_extended_run_is_repeated_unless_its_course_was_changed(rate, copy):
    assert gpa("train", f"run_dir={copy / 'run'}", "trainer.max_steps=3", *rate) is None
    outcome = repeat(copy / "run")
    assert "trainer.learning_rate changed at step 2" in outcome if rate else outcome is True


def test_fine_tuning_inherits_the_model_and_its_photos_and_is_repeated_after_the_origin_trained_on(copy, tmp_path):
    origin = describe_model(copy / "run/model.safetensors")
    checksum, other = weights_checksum(copy / "run/model.safetensors"), tmp_path / "other"
    datasets.write_folder(other, PHOTOS[20:26])
    words = "train", f"init_from={copy / 'run'}", f"data.root={other}", "trainer.max_steps=1"
    assert "network, with model.guide=null" in gpa(*words, "guide=limbs", f"run_dir={tmp_path / 'new'}")
    assert gpa(*words, "architecture=tall", f"run_dir={tmp_path / 'new'}") is None
    tuned = describe_model(model := tmp_path / "new/model.safetensors")
    assert vars(tuned.model) == vars(origin.model) | {"height": 64} and tuned.attention.full_size == 8
    assert (tuned.record.init_from.weights, tuned.record.init_from.step) == (checksum, 2)
    photos = photos_in(copy / "data", "train", "test")
    assert trained_on(model, photos) == trained_on(copy / "run/model.safetensors", photos)

    again = "train", "--config-dir", tmp_path / "new", "--config-name", "config"
    assert gpa("train", f"run_dir={copy / 'run'}", "trainer.max_steps=3") is None
    assert gpa(*again, f"run_dir={tmp_path / 'again'}") is None
    assert weights_checksum(tmp_path / "again/model.safetensors") == weights_checksum(model)
    (copy / "run/checkpoints/step-000000002.safetensors").unlink()
    assert "no longer holds what the recorded run began with" in gpa(*again, f"run_dir={tmp_path / 'lost'}")


def test_a_start_from_a_model_without_a_record_leaves_other_photos_unchecked(original, tmp_path):
    words = f"init_from={ROOT / 'tests/stored/v1/run/model.safetensors'}", f"data.root={original / 'data'}"
    assert gpa("train", *words, "trainer.max_steps=1", f"run_dir={tmp_path}") is None
    model = tmp_path / "model.safetensors"
    assert [set(trained_on(model, photos_in(original / "data", x))) for x in ("train", "test")] == [{True}, {None}]


def test_added_outfits_move_no_split_and_join_the_record(copy):
    before = read_config(copy / "run")
    (copy / "data").rename(copy / "moved")
    assert gpa("train", f"data.root={copy / 'moved'}", f"run_dir={copy / 'run'}") is None
    datasets.write_folder(copy / "moved", PHOTOS[12:40])
    assert gpa("train", "trainer.max_steps=3", f"run_dir={copy / 'run'}") is None
    after, photos = read_config(copy / "run"), photos_in(copy / "moved", "train", "test")
    held = {*before["validation"]["outfits"], *before["data"]["test_outfits"]}
    assert (after["validation"], after["data"]["test_outfits"]) == (
        before["validation"],
        before["data"]["test_outfits"],
    )
    assert trained_on(copy / "run/model.safetensors", photos) == [photo.outfit not in held for photo in photos]
    assert [start.step for start in describe_model(copy / "run/model.safetensors").record.resumed] == [2]


def test_other_photos_under_the_same_names_are_other_data_for_train_and_doctor(copy, capfd):
    for path, photo in zip(sorted(copy.glob("data/*/*.png")), PHOTOS[20:], strict=False):
        photo.image().save(path)
    assert "is other data" in (message := train(copy, "trainer.max_steps=3"))
    assert gpa("doctor", *WORDS, f"data.root={copy / 'data'}", f"run_dir={copy / 'run'}") == 1
    assert message.removeprefix("error: ") in capfd.readouterr().out


def test_extending_a_run_keeps_its_scores_the_users_files_and_a_best_model_of_other_pairs(copy):
    run = copy / "run"
    (run / "metrics.json").write_text(json.dumps({"split": "test", "pairs_digest": "0", "fid": 1.5}))
    (run / "config.yaml").write_text(f"# my note\n{(run / 'config.yaml').read_text()}")
    (run / "error.txt").write_text("mine")
    shutil.copy(run / "checkpoints/step-000000001.safetensors", run / "checkpoints/step-000000001-keep.safetensors")
    before = [(run / name).read_bytes() for name in ("metrics.json", "config.yaml", "error.txt", "best.safetensors")]
    (outfit,) = read_config(run)["validation"]["outfits"]
    datasets.write_folder(copy / "data", PHOTOS[50:51], f"{outfit}/a.png", f"{outfit}/a_keypoints.json")
    assert train(copy, "trainer.max_steps=3", "trainer.keep_checkpoints=1") is None
    kept = "metrics-1.json", "config-1.yaml", "error.txt", "best-1.safetensors"
    assert [(run / name).read_bytes() for name in kept] == before
    assert len(list(run.glob("checkpoints/*"))) == 2 and describe_model(run / "best.safetensors").step == 3


@pytest.mark.parametrize("name", ["config.yaml", "log.jsonl", "metrics.json", "samples/000000002.png"])
def test_a_new_run_overwrites_no_file_of_a_stranger(name, tmp_path):
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    path.write_text("format_version: 1")
    assert f"{path} exists" in gpa("train", *WORDS, f"run_dir={tmp_path}")
    assert path.read_text() == "format_version: 1" and not (tmp_path / "checkpoints").exists()


def test_a_start_that_a_logger_ended_does_not_block_its_folder(tmp_path):
    words = "train", *TINY, "trainer.max_steps=1", f"run_dir={tmp_path}"
    assert "cannot be imported" in gpa(*words, "+loggers.mine={_target_:absent.Logger}")
    assert gpa(*words) is None


def test_the_limit_that_still_ends_a_run_is_named_and_the_log_has_the_rate(tmp_path, capsys):
    rates = "trainer.learning_rate=0.01", "trainer.warmup_steps=0", "trainer.schedule=linear", "trainer.decay_share=1"
    assert gpa("train", *WORDS, *rates, f"hydra.run.dir={tmp_path}") is None
    assert [line["learning_rate"] for line in read_log(tmp_path)] == [0.01, 0.005]
    assert gpa("train", "trainer.max_images=1000", f"run_dir={tmp_path}") is None
    assert "To go on, raise trainer.max_steps=2," in capsys.readouterr().err
    assert "Give one of them" in gpa("train", f"hydra.run.dir={tmp_path}", f"run_dir={tmp_path}")


def test_weights_behind_a_link_into_the_hubs_cache_resume(resnet18, tmp_path):
    blob = shutil.copy(resnet18[1].partition("=")[2], tmp_path / "0123abcd")
    (link := tmp_path / "model.safetensors").symlink_to(blob)
    words = *TINY, "perceptual=resnet18", f"perceptual.weights={link}", "trainer.max_steps=1"
    assert gpa("train", *words, f"run_dir={tmp_path / 'run'}") is None
    assert gpa("train", f"run_dir={tmp_path / 'run'}") is None
