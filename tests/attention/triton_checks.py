"""Checks that need a process of their own: Triton reads TRITON_INTERPRET once, when it is imported."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch

from gpa.attention import attend, grid_attention, route, torch_backend, triton_backend
from gpa.attention.tiles import Grid
from tests.attention import oracle, padding


@dataclass(frozen=True)
class Case:
    batch: int = 1
    channels: tuple[int, int] = (7, 5)
    queries: tuple[int, int] = (7, 5)
    keys: tuple[int, int] = (5, 7)
    downsample: int = 2
    cell: int = 2
    kappa: int = 5
    affinity: str = "euclidean"
    scale: float | None = None
    dtype: torch.dtype = torch.float32
    gain: float = 1.0
    offset: float = 0.0
    same_keys: bool = False
    unmasked: float | None = None
    tolerance: float = 2e-5

    def tensors(self):
        rng = torch.Generator().manual_seed(0)
        shapes = (self.channels[0], *self.queries), (self.channels[0], *self.keys), (self.channels[1], *self.keys)
        q, k, v = (torch.randn(self.batch, *shape, generator=rng) for shape in shapes)
        return [x.to(self.dtype) for x in (q * self.gain + self.offset, k * self.gain + self.offset, v)]

    def options(self):
        draws = torch.rand(self.batch, *self.keys, generator=torch.Generator().manual_seed(2))
        mask = {} if self.unmasked is None else {"key_mask": draws < self.unmasked}
        return {"downsample": self.downsample, "cell": self.cell, "affinity": self.affinity, "scale": self.scale} | mask


@contextmanager
def bounds_checked():
    """Fail if the interpreter reads or writes outside the tensors that the kernel was given."""
    from triton.runtime import interpreter
    from triton.runtime.interpreter import interpreter_builder as builder

    def patch_tensor(tensor, *scope, original=interpreter._patch_lang_tensor):
        original(tensor, *scope)
        if not scope:  # Triton 3.5 takes int() of an array, which numpy 2.4 refuses
            tensor.__index__ = lambda self: int(self.handle.data.item())

    spans, launch, load, store = [], triton_backend._launch, builder.create_masked_load, builder.create_masked_store

    def checked_launch(*arguments, **settings):
        tensors = filter(torch.is_tensor, (*arguments, *settings.values()))
        spans[:] = [(x.data_ptr(), x.data_ptr() + x.nbytes) for x in tensors]
        # The interpreter patches Triton's language anew for each call of a helper, which takes most of its time.
        with patch.object(interpreter, "_patch_lang", cache(interpreter._patch_lang)):
            launch(*arguments, **settings)

    def check(pointers, mask):
        used = pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)]
        if used.size:
            lowest, highest = int(used.min()), int(used.max())
            assert any(start <= lowest and highest < end for start, end in spans), "out of bounds"

    with (
        patch.object(triton_backend, "_launch", checked_launch),
        patch.object(interpreter, "_patch_lang_tensor", patch_tensor),
        patch.object(builder, "create_masked_load", lambda p, m, *rest: check(p, m) or load(p, m, *rest)),
        patch.object(builder, "create_masked_store", lambda p, x, m, *rest: check(p, m) or store(p, x, m, *rest)),
    ):
        yield


def matches_oracle(case, inputs=None):
    q, k, v = inputs or case.tensors()
    routes = route(q, k, kappa=case.kappa, backend="torch", **case.options())
    if case.same_keys:
        routes = routes[:, :1].expand_as(routes)

    def ours(q, k, v):
        if (mask := case.options().get("key_mask")) is not None:
            k, v = (x + torch.where(mask[:, None], 0, torch.nan) for x in (k, v))
        out = attend(q, k, v, routes, backend="triton", **case.options())
        assert out.dtype == case.dtype and out.movedim(1, -1).is_contiguous()
        return out

    with bounds_checked():
        theirs = partial(oracle.masked_attention, routes=routes, **case.options())
        oracle.assert_same_with_gradients(ours, theirs, (q, k, v), case.tolerance)


def arithmetic(case):
    """The multiplications that each pass issues in `tl.dot`, over those needed. The results are held to the oracle too.

    For each query and each of its keys, the forward pass needs the logit and the weighted value. The backward pass
    needs the logit again, the weight's gradient, dQ, dK and dV. A 16-bit product counts as whole tensor-core tiles.
    """
    from triton.runtime.interpreter import interpreter_builder as builder

    issued, running, launch, dot = Counter(), [], triton_backend._launch, builder.create_dot

    def noted_launch(name, *arguments, **settings):
        running.append("forward" if name == "attend" else "backward")
        launch(name, *arguments, **settings)

    def counted_dot(a, b, *rest):
        tile = np.array((16, 16, 8) if a.data.itemsize == 2 else (1, 1, 1))
        issued[running[-1]] += np.prod(np.ceil((*a.data.shape, b.data.shape[1]) / tile) * tile)
        return dot(a, b, *rest)

    with patch.object(triton_backend, "_launch", noted_launch), patch.object(builder, "create_dot", counted_dot):
        matches_oracle(case)
    pairs, (c, cv) = case.batch * np.prod(case.queries) * case.kappa * case.downsample**2, case.channels
    return issued["forward"] / (pairs * (c + cv)), issued["backward"] / (pairs * (3 * c + 2 * cv))


def routes_match_oracle(case, steering=None):
    """Routes a few cells at a time, so that there are several launches. `steering` is the share of unmasked queries."""
    (q, k, _), options = case.tensors(), case.options()
    if steering is not None:
        options["query_mask"] = torch.rand(q[:, 0].shape, generator=torch.Generator().manual_seed(3)) < steering
    with bounds_checked(), patch.object(torch_backend, "tiles_per_block", lambda *_: 3):
        routes = route(q, k, kappa=case.kappa, backend="triton", **options)
    ranked = oracle.cell_affinity(q, k, **options).sort(dim=2, descending=True, stable=True).indices
    assert routes.tolist() == ranked[:, :, : case.kappa].tolist()


def routes_among_equal_keys(value, most_blocks):
    """The routes if all downsampled keys are zero but number 52, which holds `value`."""
    q, k = torch.ones(1, 3, 4, 4), torch.zeros(1, 3, 20, 20)
    k[:, :, 10:12, 4:6] = value
    with bounds_checked(), patch.object(triton_backend, "_ROUTED_BLOCKS", most_blocks):
        return route(q, k, downsample=2, kappa=4, backend="triton").flatten().tolist()


def backward_follows_torchs_forward():
    with patch.object(triton_backend, "forward", torch_backend.forward):
        for unmasked in (0.6, 0.0):
            matches_oracle(Case(queries=(3, 5), keys=(3, 4), kappa=2, unmasked=unmasked))


def heads_and_mapped_gradients_match_torchs():
    inputs = Case(channels=(8, 4), queries=(3,), keys=(5,)).tensors()

    def jacobians(backend):
        layer = partial(grid_attention, downsample=2, kappa=2, heads=2, backend=backend)
        return torch.func.jacrev(lambda *x: layer(*x)[0, 1:3, 0], (0, 1, 2))(*inputs)

    with bounds_checked():
        torch.testing.assert_close(jacobians("triton"), jacobians("torch"))


def views_match_oracle():
    case = Case(batch=2, queries=(4, 5), keys=(4, 3))
    q, k, v = case.tensors()
    matches_oracle(case, (q.mT, k.repeat_interleave(2, 3)[..., ::2], v[:1].expand_as(v)))


def padding_changes_nothing(sizes):
    with bounds_checked():
        padding.assert_as_alone(sizes, torch.nan, downsample=2, cell=2, kappa=2, affinity="euclidean", backend="triton")


def results_with_poison(value):
    """The output and gradients, without and with `value` in the first of two images."""
    results = []
    for poisoned in (False, True):
        inputs = Case(batch=2, queries=(3, 5), keys=(3, 5)).tensors()
        for x in inputs if poisoned else ():
            x[0, 0, 0, 0] = x[0, -1, -1, -1] = value
        with bounds_checked(), np.errstate(all="ignore"):
            out = grid_attention(*(x.requires_grad_() for x in inputs), 2, 2, 3, "euclidean", backend="triton")
            results.append([out.detach(), *torch.autograd.grad(out.sum(), inputs)])
    return results


def reaches_past_32_bits():
    """Only the last block of these 2³¹ + 2²¹ numbers is touched, so the rest is never given memory."""
    case = Case(channels=(256, 256), queries=(2, 2), keys=(2, 2), cell=1, dtype=torch.float16)
    q, k, _ = case.tensors()
    huge = torch.empty(1, 4100, 2048, 256, dtype=torch.float16).permute(0, 3, 1, 2)
    huge[:, :, -2:, -2:] = k
    with bounds_checked():
        found = attend(q, huge, huge, torch.tensor([[[2050 * 1024 - 1]]]), 2, 1, backend="triton")
    torch.testing.assert_close(found.double(), oracle.attention(q, k, k), rtol=0, atol=5e-3)


def why_unavailable(dtype):
    return triton_backend.unavailable(torch.zeros(1, dtype=dtype))


def compiled(case, architecture):
    """Run the launcher, but only compile. Returns each kernel's shared memory in bytes, and its PTX."""
    import triton
    from triton.backends.compiler import GPUTarget

    kernels = {}

    def compile_only(name, programs, *arguments, **settings):
        kernel = getattr(triton_backend._kernels(), name).warmup(*arguments, grid=programs, **settings)
        assert kernel.asm["cubin"] and f".target sm_{architecture}" in kernel.asm["ptx"]
        kernels[name] = kernel.metadata.shared, kernel.asm["ptx"]

    driver = SimpleNamespace(
        get_current_device=lambda: architecture,  # Triton keeps a target for each device
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )
    triton.runtime.driver.set_active(driver)
    fast = triton_backend._tensor_cores
    (q, k, v), grid = case.tensors(), Grid(case.downsample, case.cell, case.affinity == "euclidean", 0.1)
    routes = torch.zeros(len(q), grid.cells(q), case.kappa, dtype=torch.int64)
    with patch.multiple(triton_backend, _launch=compile_only, _tensor_cores=lambda x: architecture >= 80 and fast(x)):
        mask, log_sums = case.options().get("key_mask"), torch.empty(len(q), 1, *q.shape[2:])
        triton_backend.route(q, k, 1, grid, mask)
        out = triton_backend.forward(q, k, v, routes, grid, mask, log_sums)
        triton_backend.backward(q, k, v, routes, out, grid, mask, out, log_sums)
    return kernels


def matches_oracle_on_gpu(case, backend):
    q, k, v = case.tensors()
    routes = route(q, k, kappa=case.kappa, backend="torch", **case.options())
    if case.same_keys:
        routes = routes[:, :1].expand_as(routes)
    options = {name: x.cuda() if torch.is_tensor(x) else x for name, x in case.options().items()}
    on_gpu = route(q.cuda(), k.cuda(), kappa=case.kappa, backend=backend, **options).cpu()
    scores = oracle.cell_affinity(q, k, **case.options())
    torch.testing.assert_close(scores.gather(2, on_gpu), scores.topk(on_gpu.shape[2]).values, rtol=1e-2, atol=1e-6)
    oracle.assert_same_with_gradients(
        lambda *leaves: attend(*(x.cuda() for x in (*leaves, routes)), backend=backend, **options).cpu(),
        partial(oracle.masked_attention, routes=routes, **case.options()),
        (q, k, v),
        case.tolerance,
    )
