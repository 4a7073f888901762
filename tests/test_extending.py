"""Runs the classes and commands of docs/extending.md, from a package outside the checkout."""

import json
import re
import shlex
import shutil
import sys
from dataclasses import replace

import pytest
import torch
from safetensors.torch import load_file

import gpa as library
from gpa.data.canvas import to_signed
from gpa.data.figures import figure_split
from gpa.errors import UserError
from gpa.models.model_file import MODEL, load_model
from gpa.training.step import Trainer
from tests import datasets
from tests.runs import FULL, ROOT, TINY, gpa, last_checkpoint, read_log, settings
from tests.training.test_step import BATCH

PAGE = (ROOT / "docs/extending.md").read_text()
TERM, LAYER, NETWORK, METRIC, LOGGER = (shlex.split(x)[2:] for x in re.findall(r"(?m)^python \w+\.py .*", PAGE))
FAULTY = """
class Scalar(nn.Module):
    def forward(self, sample): return sample.output.mean()
class Detached(nn.Module):
    def forward(self, sample): return sample.output.detach().mean((1, 2, 3))
class Crashes(nn.Module):
    def forward(self, sample): return sample.picture
class Halves(nn.Module):
    def __init__(self, channels): super().__init__()
    def forward(self, q, k, v): return v[..., ::2]
class Grey(Plain):
    def forward(self, *inputs): return super().forward(*inputs)[:, :1]
class Down(Lines):
    def add_numbers(self, step, numbers): raise ConnectionError("no route")
from gpa.losses.perceptual import Perceptual
class Scaled(Perceptual):
    task = None
    def __init__(self, distance):
        super().__init__(distance)
        self.gain = nn.Parameter(torch.ones(()))
    def forward(self, sample): return super().forward(sample) * self.gain
class Dropping(RowAttention):
    def forward(self, q, k, v): return super().forward(F.dropout(q, 0.5), k, v)
class Negative(Generator):
    def draw(self, code, pose): return -super().draw(code, pose)
class Mirrored(Generator):
    def forward(self, *inputs): return super().forward(*inputs).flip(3)
"""


@pytest.fixture(autouse=True)
def ideas(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("package")
    (folder / "ideas.py").write_text("\n".join([*re.findall(r"(?s)```python\n(.*?)```", PAGE), FAULTY]))
    monkeypatch.syspath_prepend(folder)
    yield
    sys.modules.pop("ideas", None)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = datasets.write_patn(tmp_path_factory.mktemp("data"), datasets.figures(outfits=4, first=10), "train")
    return f"data.root={datasets.write_patn(root, datasets.figures(outfits=2))}"


@pytest.mark.parametrize(
    ("words", "name", "learnt"),
    [
        (LAYER, "RowAttention", "copy_blocks.2.attention.layer.scale"),
        (NETWORK, "Plain", "network.layers.1.running_mean"),
    ],
)
def test_the_examples_train_resume_evaluate_and_are_reported(words, name, learnt, data, tmp_path):
    run, whole, words = tmp_path / "run", tmp_path / "whole", ["train", *FULL, data, *TERM, *LOGGER, *words]
    assert gpa(*words, "trainer.max_steps=2", f"run_dir={run}") is None
    before = {key: x.clone() for key, x in last_checkpoint(run).items()}
    assert "allow=[" in gpa("train", "trainer.max_steps=4", f"run_dir={run}")
    for folder in (run, whole):
        assert gpa(*words, "trainer.max_steps=4", f"run_dir={folder}") is None
    torch.testing.assert_close(after := last_checkpoint(run), last_checkpoint(whole), rtol=0, atol=0)
    for key in ("term_edges.log_scale", f"generator.{learnt}", f"ema.{learnt}"):
        assert not torch.equal(before[key], after[key])
    lines = [json.loads(line) for line in (run / "numbers.jsonl").read_text().splitlines()]
    assert [(x["step"], x["loss/edges"]) for x in lines] == [(x["step"], x["edges"]) for x in read_log(run)]

    scoring = "evaluate", f"checkpoint={run}", "metrics=[l1]", METRIC[1]
    assert f"allow=[ideas.{name}]" in gpa(*scoring)
    assert gpa(*scoring, f"allow=[ideas.{name}]") is None
    scores = json.loads((run / "metrics.json").read_text())
    assert scores["contrast"] > 0 == pytest.approx(scores["baselines"]["blank"]["contrast"], abs=1e-5)
    assert gpa("report", run, "-o", tmp_path / "report", "--allow", f"ideas.{name}") is None
    table = (tmp_path / "report/table-1.csv").read_text()
    assert name in table and "contrast" in table


def test_two_processes_train_the_examples_as_one_does(tmp_path):
    for devices in (1, 2):
        words = *TINY, *TERM, *LAYER, *LOGGER, f"trainer.devices={devices}", "trainer.max_steps=1"
        assert gpa("train", *words, f"run_dir={tmp_path / str(devices)}") is None
    one, two = (last_checkpoint(tmp_path / name) for name in "12")
    for key in ("term_edges.log_scale", "generator.copy_blocks.2.attention.layer.scale"):
        torch.testing.assert_close(two[f"optimiser.{key}.exp_avg"], one[f"optimiser.{key}.exp_avg"], rtol=1e-3, atol=0)
    assert len((tmp_path / "2/numbers.jsonl").read_text().splitlines()) == 1


def test_a_model_file_imports_only_what_is_allowed_by_name(tmp_path):
    assert gpa("train", *TINY, *LAYER, "trainer.max_steps=1", f"run_dir={tmp_path}") is None
    del sys.modules["ideas"]
    for allow in ([], ["ideas"], ["ideas.Plain"]):
        with pytest.raises(UserError, match=r"needs ideas\.RowAttention.*--allow ideas\.RowAttention"):
            library.load(tmp_path, allow=allow)
    assert "ideas" not in sys.modules
    pair = figure_split("test", (32, 32)).pairs[0]
    model = library.load(tmp_path, allow=["ideas.RowAttention"])
    assert model.morph(pair.source.image(), pair.source.pose, pair.target.pose).size == (32, 32)

    path = shutil.copy(tmp_path / "model.safetensors", tmp_path / "other.safetensors")
    weights, description = load_file(tmp_path / "model.safetensors"), MODEL.describe(path)
    nested = {"_target_": "ideas.RowAttention", "temperature": [{"_target_": "os.getpid"}]}
    smuggled = {"_target_": "gpa.attention.FullAttention", "scale": "${oc.create:{_target_:ideas.Edges}}"}
    MODEL.save(path, weights, description | {"attention": description["attention"] | {"layer": smuggled}})
    del sys.modules["ideas"]
    with pytest.raises(UserError, match="could not be built"):
        load_model(path)
    assert "ideas" not in sys.modules
    for spec in (nested, {"_target_": "gpa.models.model_file.Path"}):
        MODEL.save(path, weights, description | {"attention": description["attention"] | {"layer": spec}})
        with pytest.raises(UserError, match=r"needs (os\.getpid|gpa\.models\.model_file\.Path),"):
            load_model(path, allow=["ideas.RowAttention"])


def test_a_subclass_of_our_generator_is_trained_on_what_it_draws(tmp_path):
    losses = []
    for words in ([], ["generator=custom", "generator.network._target_=ideas.Negative"]):
        assert gpa("train", *TINY, *words, "trainer.max_steps=1", f"run_dir={tmp_path / str(len(words))}") is None
        losses.append(read_log(tmp_path / str(len(words)))[0]["perceptual"])
    assert abs(losses[0] - losses[1]) > 0.01
    assert list(load_model(tmp_path / "2/model.safetensors", allow=["ideas.Negative"])[0].attention_layers()) == [
        8,
        16,
        32,
    ]


def test_a_built_in_layer_takes_one_config_and_no_permission(tmp_path):
    (tmp_path / "attention").mkdir()
    (tmp_path / "attention/exact.yaml").write_text("kind: exact\nlayer: {_target_: gpa.attention.FullAttention}")
    words = *TINY, "attention=exact", "trainer.max_steps=1", f"run_dir={tmp_path / 'run'}"
    assert gpa("train", "--config-dir", tmp_path, *words) is None
    generator = load_model(tmp_path / "run/model.safetensors")[0]
    assert generator.attention.label(generator.architecture) == "FullAttention"


@pytest.mark.parametrize(("name", "change"), [("Bounded", torch.tanh), ("Mirrored", lambda x: x.flip(3))])
@pytest.mark.parametrize("guide", ["none", "limbs"])
def test_a_subclass_of_our_generator_is_the_experiments_model_with_all_its_parts(name, change, guide):
    words = *TINY, "recipe=quick", f"guide={guide}"
    custom = settings(*words, "generator=custom", f"generator.network._target_=ideas.{name}")
    assert replace(custom, generator=None, run_dir=None) == replace(settings(*words), generator=None, run_dir=None)
    theirs, ours = (Trainer(x, torch.device("cpu")) for x in (custom, settings(*words)))
    inputs = to_signed(BATCH.source), BATCH.source_pose, BATCH.target_pose
    torch.testing.assert_close(theirs.generator(*inputs), change(ours.generator(*inputs)))
    assert theirs.step(BATCH, 0)["position"] == pytest.approx(float(ours.step(BATCH, 0)["position"]))


def test_the_position_term_is_refused_for_a_generator_that_does_not_track(tmp_path):
    words = "train", *TINY, *NETWORK, "recipe=quick", "trainer.max_steps=1", f"run_dir={tmp_path}"
    assert "loss.terms.position.weight=0" in gpa(*words)
    assert gpa(*words, "loss.terms.position.weight=0") is None


def test_a_subclass_of_our_term_learns_its_own_parameters(tmp_path):
    words = "+loss.terms.a={_target_:ideas.Scaled,weight:1}", "trainer.max_steps=1", f"run_dir={tmp_path}"
    assert gpa("train", *TINY, *words) is None
    assert last_checkpoint(tmp_path)["term_a.gain"] < 1


def test_activation_checkpointing_repeats_a_layers_dropout():
    gradients = []
    for recompute in (False, True):
        words = "attention=custom", "attention.layer._target_=ideas.Dropping"
        trainer = Trainer(settings(*TINY, *words, f"trainer.checkpoint_activations={recompute}"), torch.device("cpu"))
        trainer.accumulate_gradients(BATCH, 0)
        gradients.append(trainer.generator.copy_blocks[2].query.weight.grad)
    torch.testing.assert_close(*gradients)


def test_a_mistyped_logger_does_not_stick_to_a_run(tmp_path):
    words = "train", *TINY, f"run_dir={tmp_path}"
    assert gpa(*words, "trainer.max_steps=1") is None
    assert "ideas.Typo cannot be imported" in gpa(*words, "+loggers.a={_target_:ideas.Typo}")
    assert gpa(*words, "trainer.max_steps=2") is None


def test_a_term_in_a_run_without_pairs_sees_the_affine_task():
    trainer = Trainer(settings("experiment=distortion", "perceptual=pyramid", *TINY, *TERM), torch.device("cpu"))
    assert trainer.objective.tasks == ["affine"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("+loss.terms.a={_target_:ideas.Absent,weight:1}", "loss.terms.a: ideas.Absent cannot be imported"),
        ("+loss.terms.a={_target_:ideas.Edges,weight:1,step:2}", r"other arguments.*'step'.*It takes \(stride\)"),
        ("+loss.terms.a={_target_:ideas.Edges}", "loss.terms.a.weight=None is not possible"),
        ("+loss.terms.step={_target_:ideas.Edges,weight:1}", "the log cannot use that name"),
        ("+loss.terms.a={_target_:ideas.Scalar,weight:1}", r"returned the shape \(\).*shape \(2,\)"),
        ("+loss.terms.a={_target_:ideas.Detached,weight:1}", "without a gradient"),
        ("+loss.terms.a={_target_:ideas.Crashes,weight:1}", r"ideas\.py, line \d+ \(AttributeError"),
        ("attention=custom", "Set attention.layer._target_="),
        ("attention.layer._target_=ideas.Halves", "needs attention=custom"),
        ("attention=custom attention.layer._target_=ideas.Halves", r"ideas.Halves returned the shape \(2, 8, 16, 8\)"),
        ("attention.kind=gap", "attention.kind=gap is unknown"),
        ("generator=custom generator.network._target_=ideas.Grey", r"returned the shape \(2, 1, 32, 32\)"),
        ("generator=custom generator.network._target_=collections.Counter", "is no torch.nn.Module"),
        ("+loggers.a={_target_:ideas.Edges}", r"loggers.a: Edges has no method add_numbers\(step, numbers\)"),
    ],
)
def test_a_faulty_class_is_named_before_the_first_step(words, message, tmp_path):
    assert re.search(message, gpa("train", *TINY, *words.split(), "trainer.max_steps=1", f"run_dir={tmp_path}"))
    assert not list(tmp_path.rglob("*.safetensors"))


def test_a_logger_that_fails_is_reported_once_and_the_run_goes_on(tmp_path, capsys):
    words = "+loggers.down={_target_:ideas.Down}", "trainer.log_every=1", "trainer.max_steps=2"
    assert gpa("train", *TINY, *words, f"run_dir={tmp_path}") is None
    assert capsys.readouterr().err.count("loggers.down failed (ConnectionError: no route)") == 1


def test_a_resumed_run_continues_its_weights_and_biases_run(tmp_path, monkeypatch):
    for name in ("CACHE", "CONFIG", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path / name))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.setenv("WANDB_MODE", "offline")
    for steps in (1, 2):
        assert gpa("train", *TINY, "logger=wandb", f"trainer.max_steps={steps}", f"run_dir={tmp_path / 'run'}") is None
    files = sorted(tmp_path.glob("run/wandb/offline-run-*/*.wandb"))
    group = (tmp_path / "run/wandb/id.txt").read_bytes()
    assert len({path.name for path in files}) == 2 and all(group in path.read_bytes() for path in files)
    for path, line in zip(files, read_log(tmp_path / "run"), strict=True):
        assert b"loss/perceptual" in path.read_bytes() and repr(line["perceptual"]).encode() in path.read_bytes()
