"""Private names of torch that we rely on. Each test fails when a release of torch drops or changes one."""

import multiprocessing
from typing import NamedTuple

import torch
from torch.utils._pytree import tree_flatten, tree_unflatten

from gpa.data.batches import PairStream
from gpa.data.figures import figure_split


def test_closing_the_stream_ends_its_loader_processes():
    before = set(multiprocessing.active_children())
    batches = PairStream(figure_split("test", (16, 16)), (16, 16), 1, 0, 0.1, False).batches(0, 1, torch.device("cpu"))
    next(batches)
    (worker,) = set(multiprocessing.active_children()) - before
    batches.close()
    assert not worker.is_alive()


def test_pytree_takes_a_source_code_apart_and_puts_it_together():
    code = NamedTuple("Code", [("levels", list), ("rest", dict)])([(1, 2)], {"a": 3})
    leaves, layout = tree_flatten(code)
    assert leaves == [1, 2, 3] and tree_unflatten([4, 5, 6], layout).rest == {"a": 6}
