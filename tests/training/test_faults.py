import copy
import resource
import shutil

import pytest
import torch

from gpa.cli.train import compose_settings
from gpa.data.batches import PairStream
from gpa.data.dataset_framing import DatasetFraming
from gpa.data.figures import figure_split
from gpa.training.checkpoints import state_of
from gpa.training.step import Trainer
from tests import datasets
from tests.runs import FULL, TINY, finish, gpa, last_checkpoint, read_log, settings, start


def contents(folder):
    return {path: path.read_bytes() for path in folder.glob("**/*.safetensors")}


def test_a_failed_write_leaves_the_checkpoints_intact_and_says_so(tmp_path):
    """A limit on file size makes the system refuse writes half-way, as a full disk does."""
    words = "train", *FULL, "trainer.keep_checkpoints=1", f"run_dir={tmp_path}"
    assert gpa(*words, "trainer.max_steps=2") is None
    before, limits = contents(tmp_path), {resource.RLIMIT_FSIZE: 150_000}
    assert finish(start(*words, "trainer.max_steps=4", output=tmp_path / "output", limits=limits)) == 1
    message = (tmp_path / "output").read_text().splitlines()[-1]
    assert "step-000000004.safetensors: cannot be written" in message and "Free some space" in message
    assert contents(tmp_path) == before and len(list(tmp_path.glob("checkpoints/*"))) == 1
    assert gpa(*words, "trainer.max_steps=4") is None
    assert [line["step"] for line in read_log(tmp_path)] == [2, 4]


@pytest.mark.parametrize("precision", ["fp32", "bf16", "fp16"])
@pytest.mark.parametrize("fault", ["loss", "gradient"])
def test_a_non_finite_step_changes_neither_network_nor_optimiser(fault, precision):
    trainer = Trainer(settings(*FULL, f"trainer.precision={precision}"), torch.device("cpu"))
    trainer.scaler.scale.fill_(4)
    batch = PairStream(figure_split("test", (32, 32)), (32, 32), 2, 0, 0.15, mirror=False).batch(0)

    def state():
        return {name: x for name, x in state_of(trainer).items() if not name.startswith(("scaler", "ema"))}

    trainer.step(batch, 0)
    before = copy.deepcopy(state())
    with trainer.networks["discriminator"].logit.bias.register_hook(lambda x: x / 0 if fault == "gradient" else x):
        trainer.step(batch._replace(affine=batch.affine * (torch.nan if fault == "loss" else 1)), 1)
    torch.testing.assert_close(state(), before, rtol=0, atol=0)
    trainer.step(batch, 2)
    assert (int(trainer.scaler.skipped), int(trainer.scaler.bad_steps)) == (1, 0)
    assert not torch.equal(state()["discriminator.logit.weight"], before["discriminator.logit.weight"])


def test_a_run_that_diverges_stops_with_a_diagnosis(tmp_path):
    words = "trainer.learning_rate=1e20", "trainer.max_bad_steps=3", "trainer.log_every=1", f"run_dir={tmp_path}"
    message = gpa("train", *TINY, *words)
    assert "The 3 steps up to step 4 were skipped: the self_supervised and perceptual loss is not finite" in message
    assert "trainer.learning_rate" in message
    assert read_log(tmp_path)[-1]["skipped_steps"] == 2
    assert (tmp_path / "error.txt").read_text() in f"{message}\n"


@pytest.mark.parametrize("workers", [0, 1])
def test_images_that_go_bad_are_skipped_and_counted_up_to_a_share(workers, tmp_path, monkeypatch, capsys):
    root = datasets.write_patn(tmp_path / "data", datasets.figures(outfits=20), "train")
    images, step = sorted(root.glob("train/*")), Trainer.step
    whole = [path.read_bytes() for path in images]
    words = "train", *TINY, f"data.root={root}", f"trainer.workers={workers}", f"run_dir={tmp_path / 'run'}"
    faults = {2: images[:1], 31: images[::2][:9]}

    def with_faults(self, batch, number, seconds):
        for path in faults.pop(number, ()):
            path.write_bytes(b"")
        return step(self, batch, number, seconds)

    monkeypatch.setattr(Trainer, "step", with_faults)
    assert gpa(*words, "trainer.max_steps=30") is None
    assert capsys.readouterr().err.count(f"skipping {images[0]}") == 1
    assert read_log(tmp_path / "run")[-1]["skipped_images"] >= 2
    assert "more than trainer.max_bad_share=0.05 allows" in gpa(*words, "trainer.max_steps=60")
    assert int(last_checkpoint(tmp_path / "run")["optimiser.generator.to_rgb.0.conv.bias.step"]) > 31
    for path, content in zip(images, whole, strict=True):
        path.write_bytes(content)
    assert gpa(*words, "trainer.max_steps=45") is None


def test_running_out_of_memory_names_the_options_that_help(tmp_path):
    words = "train", *TINY, "model.height=1024", "model.width=1024", "attention.full_size=1024"
    words = *words, "trainer.batch_size=8", "model.channels=[1024]", f"run_dir={tmp_path}"
    assert finish(start(*words, output=tmp_path / "output", limits={resource.RLIMIT_AS: 30 << 30})) == 1
    message = (tmp_path / "output").read_text().splitlines()[-1]
    assert "out of memory" in message and "trainer.micro_batch=1" in message


def test_a_run_whose_data_disappears_saves_its_steps(tmp_path, monkeypatch):
    root, step = datasets.write_patn(tmp_path / "data", datasets.figures(), "train"), Trainer.step

    def with_outage(self, batch, number, seconds):
        if number == 2:
            root.rename(tmp_path / "gone")
        return step(self, batch, number, seconds)

    monkeypatch.setattr(Trainer, "step", with_outage)
    assert "still there?" in gpa("train", *TINY, f"data.root={root}", f"run_dir={tmp_path / 'run'}")
    assert [path.stem for path in tmp_path.glob("run/checkpoints/*")] == ["step-000000003"]


def test_a_run_whose_folder_is_deleted_says_so_and_loses_no_step(tmp_path, monkeypatch):
    words, step = ("train", *TINY, "trainer.log_every=2", f"run_dir={tmp_path / 'run'}"), Trainer.step

    def with_deletion(self, batch, number, seconds):
        if number == 2:
            shutil.rmtree(tmp_path / "run")
        return step(self, batch, number, seconds)

    monkeypatch.setattr(Trainer, "step", with_deletion)
    assert "was deleted or moved while the run was using it. Step 4 is saved" in gpa(*words)
    assert gpa(*words, "trainer.max_steps=5") is None
    assert read_log(tmp_path / "run")[-1]["step"] == 5


def test_runs_started_in_one_second_get_a_folder_each():
    assert len({compose_settings([]).run_dir for _ in range(8)}) == 8


@pytest.mark.parametrize(("width", "noted"), [(32, True), (16, False)])
def test_a_canvas_that_is_mostly_padding_gets_a_note(width, noted):
    framing = DatasetFraming.of(figure_split("test", (64, 128)).photos[:2], (width, 32))
    assert ("fill only 50% of the canvas" in (framing.misfit((width, 32)) or "")) == noted
