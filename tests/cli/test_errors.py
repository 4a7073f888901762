"""Who is blamed for an error, and when its traceback is shown."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from gpa.data.canvas import to_signed
from gpa.errors import UserError
from gpa.plugins import blamed_on
from tests.runs import gpa, python


def test_a_fault_in_our_code_keeps_its_traceback_unless_a_users_code_called_it():
    with pytest.raises(IndexError), blamed_on("ours"):
        to_signed(torch.ones(1))
    with pytest.raises(UserError, match=r"theirs failed at .*test_errors\.py"), blamed_on("theirs"):
        (lambda: to_signed(torch.ones(1)))()


def test_a_users_layer_may_end_a_checkpointed_block():
    def block(x):
        with blamed_on("theirs"):
            return (lambda: x.sin())()

    checkpoint(block, x := torch.ones(1, requires_grad=True), use_reentrant=False).backward()
    assert x.grad == x.cos()


@pytest.mark.parametrize("words", [("train", "seed=-1"), ("train", "sed=1")])
def test_gpa_debug_shows_the_traceback_of_a_mistake(words, monkeypatch):
    assert "Traceback" not in (message := gpa(*words))
    monkeypatch.setenv("GPA_DEBUG", "1")
    assert "Traceback" in (shown := gpa(*words)) and message.removeprefix("error: ") in shown


def test_the_list_of_commands_does_not_wait_for_torch():
    done = python("-X", "importtime", "-m", "gpa", "--help")
    assert "evaluate" in done.stdout and "gpa.cli.main" in done.stderr and " torch" not in done.stderr
