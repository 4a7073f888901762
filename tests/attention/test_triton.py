import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from gpa.attention import triton_backend
from tests.attention import triton_checks as checks
from tests.attention.triton_checks import Case

CASES = {
    "partial cells and blocks in a batch, dot": Case(batch=2, affinity="dot"),
    "partial cells and blocks in a batch, euclidean": Case(batch=2, downsample=3, cell=1, kappa=4),
    "a masked sequence": Case(batch=2, queries=(23,), keys=(37,), downsample=5, kappa=4, unmasked=0.5),
    "a masked video": Case(queries=(3, 4, 5), keys=(4, 3, 5), downsample=(3, 1, 2), cell=(1, 3, 2), unmasked=0.3),
    "no key at all": Case(queries=(3, 2), affinity="dot", unmasked=0.0),
    "one pixel and one channel": Case(channels=(1, 1), queries=(1, 1), keys=(1, 1)),
    "weights passed on to the keys' gradients": Case(batch=2, channels=(21, 5), queries=(3, 5), unmasked=0.7),
    "cells of one query": Case(queries=(3, 2), keys=(2, 3), downsample=1, cell=1, kappa=2),
    "cells of four queries": Case(queries=(4, 4), keys=(4, 4), cell=1, kappa=3),
    "a cell of a thousand queries": Case(queries=(33, 31), keys=(3, 3), downsample=3, cell=11, kappa=1),
    "blocks of several tiles": Case(queries=(9, 5), keys=(10, 17), downsample=9, cell=1, kappa=3),
    "more channels in q than a chunk": Case(channels=(767, 33), queries=(2, 3), keys=(2, 3)),
    "more channels in v than a chunk": Case(channels=(33, 387), queries=(2, 3), keys=(2, 3)),
    "every cell picks the same keys": Case(
        batch=2, queries=(24, 22), keys=(4, 8), downsample=4, cell=1, kappa=1, same_keys=True
    ),
    "logits in the hundreds, dot": Case(downsample=3, keys=(9, 8), gain=6, scale=1, affinity="dot", tolerance=2e-4),
    "logits in the hundreds, euclidean": Case(downsample=3, keys=(9, 8), gain=6, scale=1, tolerance=2e-4),
    "float16": Case(channels=(40, 37), keys=(9, 12), downsample=4, dtype=torch.float16, affinity="dot", tolerance=2e-3),
    "float16 keeps float32 logits": Case(dtype=torch.float16, offset=100, tolerance=1e-2),  # ‖k‖² overflows float16
}
# Two cells at each of the pivot's levels. Of the 16 blocks, some get both cells' routes, some one and some none.
LEVELS = {
    "pivot-128": Case(channels=(320, 320), queries=(4, 8), keys=(8, 8), downsample=2, kappa=12),
    "pivot-256": Case(channels=(160, 160), queries=(8, 16), keys=(16, 16), downsample=4, kappa=12),
}
# Channels, cells and blocks that all exceed their tiles.
WIDEST = Case(channels=(768, 768), downsample=8, cell=2, kappa=12)


def _process(interpret):
    if find_spec("triton") is None:
        pytest.skip("triton is not installed")
    # An installed package called `tests` would hide this folder from a process that pytest has not set up.
    folder = str(Path(__file__).parents[1])
    setup = f"import sys, types; sys.modules['tests'] = m = types.ModuleType('tests'); m.__path__ = [{folder!r}]"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), exec, (setup, {})) as pool:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TRITON_INTERPRET", interpret)
            pool.submit(os.getpid).result()  # starts the process
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


@pytest.fixture(scope="module")
def interpreter():
    yield from _process("1")


@pytest.fixture(scope="module")
def compiler():
    yield from _process("0")


@pytest.mark.parametrize("name", CASES)
def test_output_and_gradients_equal_the_dense_oracle(interpreter, name):
    interpreter(checks.matches_oracle, CASES[name])


@pytest.mark.parametrize(
    "sizes",
    [[((5,), (7,)), ((3,), (9,))], [((3, 3), (3, 5))], [((1, 3, 3), (1, 3, 3))]],
    ids=["sequences", "images", "video"],
)
def test_a_padded_batch_gives_each_item_what_it_has_alone(interpreter, sizes):
    interpreter(checks.padding_changes_nothing, sizes)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float16, 2e-3)], ids=["32", "16"])
@pytest.mark.parametrize("level", LEVELS)
def test_each_pass_issues_little_more_arithmetic_than_it_needs(interpreter, level, dtype, tolerance):
    forward, backward = interpreter(checks.arithmetic, replace(LEVELS[level], dtype=dtype, tolerance=tolerance))
    print(f"{level}, {dtype}: forward {forward:.2f}, backward {backward:.2f}")
    assert forward == 1 and 1 <= backward <= 1.5


@pytest.mark.parametrize(
    ("case", "steering"),
    [
        (Case(batch=2, affinity="dot"), None),
        (Case(batch=2, queries=(23,), keys=(37,), downsample=3, kappa=13, unmasked=0.3), 0.2),
        (Case(queries=(3, 4, 5), keys=(4, 3, 5), downsample=(3, 1, 2), cell=(1, 3, 2), dtype=torch.float16), None),
        (Case(queries=(2, 2), gain=10, scale=1, kappa=12), None),
        (Case(queries=(2, 2), unmasked=0.0), None),
    ],
    ids=["images", "masked sequences", "video", "affinities that underflow", "no key at all"],
)
def test_routes_equal_the_dense_oracle(interpreter, case, steering):
    interpreter(checks.routes_match_oracle, case, steering)


@pytest.mark.parametrize(("value", "most_blocks"), [(1, 128), (torch.nan, 128), (-torch.inf, 128), (1, 64)])
def test_the_best_or_faulty_key_comes_first_and_the_lowest_index_wins_a_tie(interpreter, value, most_blocks):
    assert interpreter(checks.routes_among_equal_keys, value, most_blocks) == [52, 0, 1, 2]


def test_the_backward_pass_may_follow_torchs_forward_pass(interpreter):
    interpreter(checks.backward_follows_torchs_forward)


def test_heads_and_vmap_work(interpreter):
    interpreter(checks.heads_and_mapped_gradients_match_torchs)


def test_the_backward_operator_checks_what_the_forward_pass_kept():
    x, routes = torch.zeros(1, 2, 3), torch.zeros(1, 1, 1, dtype=torch.int64)
    for kept in ((), (x, x), (x[:, :1], x[:, :1])):
        with pytest.raises(ValueError, match="two results of gpa::attend"):
            torch.ops.gpa.attend_backward(x, x, x, routes, x, 2, 2, True, 1.0, "triton", None, *kept)


def test_inputs_may_be_any_view(interpreter):
    interpreter(checks.views_match_oracle)


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_non_finite_input_stays_in_bounds_and_in_its_image(interpreter, value):
    for clean, poisoned in zip(*interpreter(checks.results_with_poison, value), strict=True):
        assert not poisoned[0].isfinite().all()
        torch.testing.assert_close(poisoned[1], clean[1])


def test_offsets_pass_32_bits(interpreter):
    interpreter(checks.reaches_past_32_bits)


@pytest.mark.parametrize(
    ("architecture", "dtype", "kilobytes"),
    [(70, torch.float16, 96), (80, torch.float32, 96), (80, torch.float16, 96), (90, torch.bfloat16, 96)],
    ids=str,
)
def test_kernels_compile_within_shared_memory_and_without_tf32(compiler, architecture, dtype, kilobytes):
    kernels = compiler(
        checks.compiled, replace(WIDEST, dtype=dtype, unmasked=0.5 if architecture == 90 else None), architecture
    )
    assert len(kernels) == 4
    for name, (shared, ptx) in kernels.items():
        assert shared < kilobytes * 1024, name
        assert ".tf32" not in ptx, name
        assert "atom." not in ptx and " red." not in ptx, name
        if architecture >= 80 and name != "route":
            assert ("mma." in ptx or "wgmma." in ptx) == (dtype != torch.float32), name


def test_the_cpu_needs_the_interpreter(compiler):
    assert "TRITON_INTERPRET=1" in compiler(checks.why_unavailable, torch.float32)


def test_the_interpreter_refuses_bfloat16(interpreter):
    assert "bfloat16" in interpreter(checks.why_unavailable, torch.bfloat16)


def test_float64_is_refused():
    assert "float64" in triton_backend.unavailable(torch.zeros(1, dtype=torch.float64))


def test_without_triton_the_error_says_so():
    code = (
        "import sys; sys.modules['triton'] = None; import gpa, torch;"
        "gpa.grid_attention(*torch.zeros(3, 1, 1, 1, 1), backend='triton')"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "RuntimeError: The triton back end cannot run: Triton does not load" in error


@pytest.mark.gpu
@pytest.mark.parametrize("backend", ["torch", "triton"])
def test_a_gpu_equals_the_dense_oracle(backend, tf32):
    for case in [*CASES.values(), Case(channels=(40, 37), dtype=torch.bfloat16, tolerance=2e-2)]:
        if case.dtype != torch.bfloat16 or torch.cuda.get_device_capability() >= (8, 0):
            checks.matches_oracle_on_gpu(case, backend)
