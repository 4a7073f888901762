"""Each folder in tests/stored/v2 has a model of 5056c99 with three levels, and what that release drew with it.

Some also have a checkpoint, with the command that resumed it there and the losses that followed. Never edit them.
"""

import json
import shutil
import sys
from copy import deepcopy
from types import SimpleNamespace

import pytest
from safetensors import safe_open
from safetensors.torch import load_file

from gpa.migrations import upgrade
from gpa.models import Generator
from gpa.models.model_file import load_model
from tests.runs import ROOT, gpa, read_log

STORED = ROOT / "tests/stored/v2"


class Mine(Generator):
    """Its run named tracking, which that release did not give to a subclass."""

    def draw(self, code, pose):
        return super().draw(code, pose) * 0.9


@pytest.fixture(autouse=True)
def _users_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "subs", SimpleNamespace(Mine=Mine))


@pytest.mark.parametrize("name", ["paper", "steered", "tracked", "additive", "mixed", "subclass"])
def test_each_kind_of_copy_block_draws_what_it_drew_to_a_tenth_of_a_grey_level(name):
    drawn = load_file(STORED / name / "drawn.safetensors")
    generator, _ = load_model(STORED / name / "model.safetensors", allow=["subs.Mine"])
    output = generator(drawn["source"], drawn["source_pose"], drawn["target_pose"])
    assert (output - drawn["output"]).abs().max() * 127.5 < 0.1


@pytest.mark.parametrize("name", ["steered", "additive", "subclass"])
def test_a_run_goes_on_to_the_same_losses_under_its_own_command(name, tmp_path):
    """The last step's losses follow from one update, which for `additive` is Muon's."""
    run, expected = (
        shutil.copytree(STORED / name, tmp_path / name),
        json.loads((STORED / name / "next.json").read_text()),
    )
    assert gpa("train", *expected["command"], f"trainer.max_steps={expected['step']}", f"run_dir={run}") is None
    last = read_log(run)[-1]
    assert {name: last[name] for name in expected["losses"]} == pytest.approx(expected["losses"], rel=1e-3)


def test_upgrading_alters_nothing_that_it_is_given():
    with safe_open(STORED / "additive/model.safetensors", "pt") as file:
        description, names = json.loads(file.metadata()["config"]), dict.fromkeys(file.keys())
    before = deepcopy((description, names))
    assert upgrade("model", 2, description, names) != before
    assert (description, names) == before
