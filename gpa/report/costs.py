"""What a model costs to run: its parameters, and the FLOPs, time and attention memory of one picture."""

import math
import os
import statistics
import timeit
from collections.abc import Collection
from contextlib import ExitStack
from itertools import accumulate
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile
from torch.utils._pytree import tree_map
from torch.utils.flop_counter import FlopCounterMode, sdpa_flop_count

from gpa.attention import FullAttention
from gpa.attention.tensors import without_tf32
from gpa.attention.tiles import per_axis, tiles_along
from gpa.inference.exporting import example_inputs
from gpa.models import Architecture, AttentionPlan
from gpa.models.model_file import load_model

_TIMINGS = 9


def _route_flops(q: torch.Size, k: torch.Size, kappa: int, downsample: list[int], *_: Any, **__: Any) -> int:
    """Each downsampled query meets each downsampled key."""
    return 2 * q[0] * q[1] * math.prod(tiles_along(q[2:], downsample)) * math.prod(tiles_along(k[2:], downsample))


def _attend_flops(q: torch.Size, k: torch.Size, v: torch.Size, routes: torch.Size, *grid: Any, **_: Any) -> int:
    """Each query meets the keys and the values of its κ blocks."""
    keys = min(routes[2] * math.prod(per_axis(grid[0], len(k) - 2)), math.prod(k[2:]))
    return 2 * q[0] * math.prod(q[2:]) * keys * (q[1] + v[1])


FLOP_FORMULAS: dict[Any, Any] = {
    torch.ops.gpa.route: _route_flops,
    torch.ops.gpa.attend: _attend_flops,
    torch.ops.aten._scaled_dot_product_flash_attention_for_cpu: lambda *shapes, **_: sdpa_flop_count(*shapes[:3]),
}
"""For the forward operators that torch's counter does not know."""


@torch.no_grad()
def count_flops(module: nn.Module, *inputs: Any) -> int:
    """The FLOPs of a forward pass in convolutions, matrix products and attention. A multiply-add is two."""
    full: list[int] = []

    def count_only(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        """Full attention pads its channels for some kernels, which is no cost of the method."""
        full.append(sdpa_flop_count(*(x.flatten(2)[:, None].mT.shape for x in (q, k, v))))
        return v.new_zeros(*v.shape[:2], *q.shape[2:])

    with FlopCounterMode(display=False, custom_mapping=FLOP_FORMULAS) as counter, ExitStack() as stack:
        for layer in (x for x in module.modules() if type(x) is FullAttention):
            stack.enter_context(patch.object(layer, "forward", count_only))
        module(*inputs)
    return counter.get_total_flops() + sum(full)


def measure_costs(model: Path, sources: int, device: torch.device, allow: Collection[str]) -> dict[str, float]:
    """A model file's costs at batch 1 in float32, under their columns' names."""
    generator = load_model(model, allow=allow)[0]
    inputs = example_inputs(generator, 1, sources)
    costs = {"parameters_m": sum(x.numel() for x in generator.parameters()) / 1e6}
    costs["gflops"] = count_flops(generator, *inputs) / 1e9
    if not generator.spec:
        costs["attention_mb"] = attention_memory(generator.architecture, generator.attention, device) / 1e6
    generator, given = generator.to(device), tree_map(lambda x: x.to(device), inputs)
    with torch.no_grad(), without_tf32():
        seconds = timeit.repeat(lambda: generator(*given).cpu(), number=1, repeat=2 + _TIMINGS)[2:]  # two to warm up
    return costs | {"latency_ms": 1000 * statistics.median(seconds)}


def attention_memory(architecture: Architecture, attention: AttentionPlan, device: torch.device) -> int:
    """The peak bytes of the attention layers and their inputs, as in the paper: at batch 1, forward and backward."""
    levels: list[tuple[nn.Module, tuple[int, ...]]] = []
    for level, channels in enumerate(architecture.channels):
        shape = 1, channels, architecture.height >> level, architecture.width >> level
        if layer := attention.build(shape[2], channels, "auto", guided=architecture.guide is not None):
            levels.append((layer.to(device), shape))
    if device.type == "cuda":
        _run(levels, device)  # compiling and choosing a back end take memory once
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        _run(levels, device)
        return torch.cuda.max_memory_allocated(device) - before
    # The CPU's allocator keeps no peak, but tells the profiler of every allocation.
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True, acc_events=True) as recording:
        _run(levels, torch.device("cpu"))
    events = [x for x in recording.profiler.kineto_results.events() if x.name() == "[memory]"]
    return max(accumulate(x.nbytes() for x in sorted(events, key=lambda x: x.start_ns())))


def _run(levels: list[tuple[nn.Module, tuple[int, ...]]], device: torch.device) -> None:
    inputs = [
        [torch.empty(shape, device=device, memory_format=torch.channels_last).normal_().requires_grad_() for _ in "qkv"]
        for _, shape in levels
    ]
    outputs = [layer(*qkv) for (layer, _), qkv in zip(levels, inputs, strict=True)]
    torch.autograd.backward(outputs, [torch.ones_like(x) for x in outputs])
