"""The memory of a model's attention layers, measured as the paper does: alone, at batch 1, forward and backward."""

import os
from itertools import accumulate

import torch
from torch import nn
from torch.profiler import ProfilerActivity, profile

from gpa.models import Architecture, AttentionPlan


def attention_memory(architecture: Architecture, attention: AttentionPlan, device: torch.device) -> int:
    """The most bytes that torch has allocated at once in float32, with the queries, keys and values."""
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
