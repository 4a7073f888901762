"""The attention benchmark's contenders, and the measurement of one on a shape."""

import runpy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from measuring import median_seconds, peak_memory, restart_peak_memory, seconds_for
from torch import Tensor
from torch.nn.attention.flex_attention import BlockMask, flex_attention

from gpa.attention import FullAttention, GridAttention, NystromAttention, PerformerAttention, route
from gpa.attention.tiles import compose, partition

Layer = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Shape:
    height: int
    width: int
    channels: int
    downsample: int
    cell: int
    kappa: int

    @property
    def flops(self) -> int:
        """GPA's products: one to route, two forward, and five backward, of which one repeats the forward pass's."""
        pixels, area = self.height * self.width, self.downsample**2
        return 2 * self.channels * ((pixels // area) ** 2 + 7 * pixels * self.kappa * area)


PEERS = {"authors": "GPA_phase2", "biformer": "regional_routing_attention_torch"}
"""Each peer, and the function by which its file is known."""


@dataclass(frozen=True)
class Result:
    seconds: float
    memory: int
    sample: list[np.ndarray]  # some pixels of the output and of the three gradients


def measure(contender: str, shape: Shape, smooth: bool, device: torch.device, peer: Path, backward: bool) -> Result:
    """Forward and perhaps `backward`, at batch 1 in float32. Memory is a run's rise above the inputs."""
    torch.manual_seed(0)
    torch.backends.cudnn.allow_tf32 = False  # float32 means float32 for every contender
    layout = torch.contiguous_format if contender in PEERS or "NCHW" in contender else torch.channels_last
    *inputs, incoming = (_images(shape, smooth).to(device).contiguous(memory_format=layout) for _ in range(4))
    inputs = [x.requires_grad_(backward) for x in inputs]
    layer = _layer(contender, shape, device, peer)
    sample: list[Tensor] = []
    torch.autograd.grad(warm := torch.ones(1, requires_grad=True), warm, torch.ones(1))  # autograd's lazy imports

    def run() -> None:
        out = layer(*inputs)
        gradients = torch.autograd.grad(out, inputs, incoming) if backward else ()
        sample[:] = [x.detach()[0, :, ::13, ::11].clone() for x in (out, *gradients)]

    if device.type == "cuda" or contender == "flex":
        run()  # compiling and choosing a back end take memory once
    before = restart_peak_memory(device)
    seconds = seconds_for(run, device)
    memory = peak_memory(device) - before
    return Result(seconds if seconds > 5 else median_seconds(run, device), memory, [x.cpu().numpy() for x in sample])


def _images(shape: Shape, smooth: bool) -> Tensor:
    size = shape.height, shape.width
    if smooth:
        return F.interpolate(torch.randn(1, shape.channels, size[0] // 16, size[1] // 16), size, mode="bicubic")
    return torch.randn(1, shape.channels, *size)


def _layer(contender: str, shape: Shape, device: torch.device, peer: Path) -> Layer:
    if contender == "authors":
        return partial(_authors_layer, runpy.run_path(str(peer)), shape)
    if contender == "biformer":
        return partial(_biformer, runpy.run_path(str(peer))[PEERS[contender]], shape)
    if contender == "flex":
        return partial(_flex, torch.compile(flex_attention, dynamic=False), shape)
    if contender == "sdpa":
        return FullAttention("euclidean", native=False)
    if contender == "nystrom":
        return NystromAttention(512)
    if contender == "performer":
        return PerformerAttention(shape.channels, 512).to(device)
    backend = contender.split()[0]
    return GridAttention(shape.downsample, shape.cell, shape.kappa, "euclidean", backend=backend)  # type: ignore[arg-type]


def _authors_layer(peer: dict[str, Callable], shape: Shape, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """Calls the two phases of the authors' GPA_module.py."""
    with torch.no_grad():
        queries, keys = (F.avg_pool2d(x, shape.downsample).flatten(2) for x in (q, k))
        partition = peer["GPA_phase1"](
            peer["batt"](queries.mT, keys, None, euclid=True, onlyA=True),
            aspect=shape.height / shape.width,
            splitM=min(shape.height, shape.width) // shape.downsample // shape.cell,
            kappa=shape.kappa,
        )
    partition["hsize"] = shape.width // shape.downsample
    return peer["GPA_phase2"](q, k.flatten(2), v.flatten(2), partition, euclid=True)


def _as_dot_products(shape: Shape, q: Tensor, k: Tensor) -> tuple[Tensor, Tensor, Tensor, float]:
    """Our routes, and queries, keys and a scale whose plain dot products are the Euclidean logits."""
    routes = route(q, k, shape.downsample, shape.cell, shape.kappa, "euclidean")
    keys = torch.cat([k, -0.5 * k.square().sum(1, keepdim=True)], 1)
    return routes, F.pad(q, (0, 0, 0, 0, 0, 1), value=1), keys, 2 * shape.channels**-0.5


def _biformer(attend: Callable, shape: Shape, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """BiFormer's routed attention over our routes. It wants as many channels in the values as in the keys."""
    routes, q, k, scale = _as_dot_products(shape, q, k)
    cell, block = (shape.downsample * shape.cell,) * 2, (shape.downsample,) * 2
    return attend(q, k, F.pad(v, (0, 0, 0, 0, 0, 1)), scale, routes[:, None], cell, block)[0][:, :-1]


def _flex(attend: Callable, shape: Shape, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """FlexAttention with a block mask made from our routes."""
    routes, q, k, scale = _as_dot_products(shape, q, k)
    cell, block = shape.downsample * shape.cell, shape.downsample
    q, k, v = (partition(x, side).flatten(1, 2)[:, None] for x, side in ((q, cell), (k, block), (v, block)))
    indices = F.pad(routes[:, None].int(), (0, k.shape[2] // block**2 - shape.kappa))
    counts = torch.full_like(indices[..., 0], shape.kappa)
    mask = BlockMask.from_kv_blocks(counts, indices, BLOCK_SIZE=(cell**2, block**2), compute_q_blocks=False)
    out = attend(q, k, v, block_mask=mask, scale=scale)
    return compose(out[:, 0].unflatten(1, (-1, cell**2)), cell, shape.height, shape.width)
