"""Checks that need a process of their own: Triton reads TRITON_INTERPRET once, when it is imported."""

from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch

from gpa.attention import attend, grid_attention, route, triton_backend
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
        spans[:] = [(x.data_ptr(), x.data_ptr() + x.nbytes) for x in arguments if isinstance(x, torch.Tensor)]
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
    routes = route(q, k, kappa=case.kappa, backend="triton", **case.options())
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
    (q, k, v), grid = case.tensors(), Grid(case.downsample, case.cell, case.affinity == "euclidean", 0.1)
    routes = torch.zeros(len(q), grid.cells(q), case.kappa, dtype=torch.int64)
    with patch.multiple(triton_backend, _launch=compile_only, _capability=lambda _: divmod(architecture, 10)):
        mask = case.options().get("key_mask")
        triton_backend.backward(q, k, v, routes, triton_backend.forward(q, k, v, routes, grid, mask), grid, mask)
    return kernels


def matches_oracle_on_gpu(case, backend):
    q, k, v = case.tensors()
    routes = route(q, k, kappa=case.kappa, backend="torch", **case.options())
    if case.same_keys:
        routes = routes[:, :1].expand_as(routes)
    options = {name: x.cuda() if torch.is_tensor(x) else x for name, x in case.options().items()}
    oracle.assert_same_with_gradients(
        lambda *leaves: attend(*(x.cuda() for x in (*leaves, routes)), backend=backend, **options).cpu(),
        partial(oracle.masked_attention, routes=routes, **case.options()),
        (q, k, v),
        case.tolerance,
    )
