"""Time and memory of the attention layer's back ends, beside the authors' layer and the rivals."""

import argparse
import runpy
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import measuring
import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from measuring import describe_machine, isolated, median_seconds, peak_memory, print_table, seconds_for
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


SHAPES = {
    "pivot-128": Shape(128, 128, 320, 2, 2, 12),
    "pivot-256": Shape(256, 256, 160, 4, 2, 12),
    "chal-512": Shape(512, 256, 128, 8, 1, 4),
}
# BiFormer's backward pass needs memory for every cell times every key, so only a small shape shows its time.
SMALL_SHAPES = {"small-64": Shape(64, 64, 160, 4, 2, 12)}
NARROW_SHAPES = {f"narrow-{channels}": Shape(256, 256, channels, 4, 2, 12) for channels in (16, 32)}
PEERS = {"authors": "GPA_phase2", "biformer": "regional_routing_attention_torch"}
"""Each peer, and the function by which its file is known."""
RIVALS = ("sdpa", "nystrom", "performer")
_PEER_FILES = "GPA_module.py of zalandoresearch/gpa, and ops/torch/rrsda.py of rayleizhu/BiFormer"
# The phase-1 grid stays at 64 × 64 as the image grows.
_GROWING = {f"{side} px": Shape(side, side, 32, side // 64, 2, 4) for side in (128, 256, 512, 1024)}
PARTS = {  # a title, the shapes, and the layers that are left out; FlexAttention has no backward pass on a CPU
    "smooth": ("Smooth inputs", SMALL_SHAPES | SHAPES, ("flex",)),
    "forward": ("Forward alone", SMALL_SHAPES | SHAPES, ("NCHW", *RIVALS)),
    "narrow": ("Few channels", NARROW_SHAPES, ("flex", "NCHW", *PEERS, *RIVALS)),
    "growth": ("Growth with the image's side", _GROWING, ("flex", "NCHW", "sdpa", "biformer")),
}


@dataclass(frozen=True)
class Result:
    seconds: float
    memory: int
    sample: list[np.ndarray]  # some pixels of the output and of the three gradients


Results = dict[str, dict[str, Result]]
"""The cases that finished, by shape and layer."""


def main() -> None:
    parser = measuring.argument_parser(__doc__, seconds=120)
    parser.add_argument("--peer", type=Path, nargs="+", default=[], help=f"{_PEER_FILES}; they are executed")
    parser.add_argument("--only", nargs="+", metavar="LAYER", help="such as native torch authors")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="folder for the plot")
    options = parser.parse_args()
    options.peers = {name: path for path in options.peer for name in PEERS if f"def {PEERS[name]}" in path.read_text()}
    if len(options.peers) < len(options.peer):
        parser.error(f"--peer takes {_PEER_FILES}.")
    fast = "native" if options.device.type == "cpu" else "triton"
    layers = [*options.peers, fast, f"{fast} NCHW", "torch", "flex", *RIVALS]
    if unknown := set(options.only or ()) - set(layers):
        parser.error(f"--only: there is no {unknown.pop()}. Choose from {layers}; {' and '.join(PEERS)} need --peer.")
    layers = [name for name in layers if name in (options.only or layers)]
    peak = measuring.machine_peak(options.device)
    print(f"{describe_machine(options.device)}; float32 convolution peak {peak / 1e9:.0f} GFLOP/s")

    tables: dict[str, Results] = {part: {} for part in options.parts}
    for part, results in tables.items():
        header = [part, "Layer", "ms", "MB", "Of peak", "Speed-up", "Memory share", "Agreeing"]
        print_table(header, _rows(options, part, layers, peak, results))
        if all({"authors", fast} <= results.get(name, {}).keys() for name in SHAPES):
            ratios = [results[name]["authors"].seconds / results[name][fast].seconds for name in SHAPES]
            print(f"\nGeometric mean of {fast}'s speed-ups: {statistics.geometric_mean(ratios):.1f}×")
    _plot(tables, layers, options.out / "attention.png")


def _rows(options: argparse.Namespace, part: str, layers: list[str], peak: float, results: Results) -> Iterator[list]:
    _, shapes, left_out = PARTS[part]
    layers = [layer for layer in layers if not any(word in layer for word in left_out)]
    for (name, shape), layer in product(shapes.items(), layers):
        case = layer, shape, options.device, options.peers.get(layer), part != "forward"
        if isinstance(result := isolated(options, measure, *case), str):
            yield [name, layer, result]
            continue
        results.setdefault(name, {})[layer] = result
        row = [name, layer, f"{result.seconds * 1e3:,.0f}", f"{result.memory / 1e6:,.0f}"]
        row.append("" if layer in RIVALS or part == "forward" else f"{shape.flops / result.seconds / peak:.0%}")
        if (first := next(iter(results[name].values()))) is not result:  # the ratios are to the shape's first row
            row += [f"{first.seconds / result.seconds:.2f}×", f"{result.memory / max(1, first.memory):.2f}"]
            row.append("" if layer in RIVALS else f"{_agreement(result, first):.1%}")
        yield row


def _agreement(ours: Result, theirs: Result) -> float:
    """The lowest share of sampled numbers that agree, over the output and the gradients. Near-ties may route apart."""
    pairs = zip(ours.sample, theirs.sample, strict=True)
    return min(float(np.mean(abs(a - b) <= 1e-3 * abs(b).max())) for a, b in pairs)


def _plot(tables: dict[str, Results], layers: list[str], path: Path) -> None:
    """A column for each table. A case that did not fit has no point."""
    figure = Figure(figsize=(4 * len(tables) + 1.5, 6), layout="constrained")
    grid = figure.subplots(2, len(tables), squeeze=False, sharex="col", sharey="row")
    for (part, results), (top, bottom) in zip(tables.items(), grid.T, strict=True):
        for colour, layer in enumerate(layers):
            done = {name: by_layer[layer] for name, by_layer in results.items() if layer in by_layer}
            style = {"color": f"C{colour}", "marker": "o", "linestyle": "-" if part == "growth" else ""}
            top.semilogy(list(done), [x.seconds * 1e3 for x in done.values()], label=layer, **style)
            bottom.semilogy(list(done), [x.memory / 1e6 for x in done.values()], **style)
        top.set_title(PARTS[part][0])
        for axes in (top, bottom):
            axes.grid(alpha=0.3)
            axes.margins(x=0.15)
    grid[0, 0].set_ylabel("ms")
    grid[1, 0].set_ylabel("peak memory, MB")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"\nPlot: {path}")


def measure(contender: str, shape: Shape, device: torch.device, peer: Path, backward: bool) -> Result:
    """Forward and perhaps `backward`, at batch 1 in float32. Memory is a run's rise above the inputs."""
    torch.manual_seed(0)
    torch.backends.cudnn.allow_tf32 = False  # float32 means float32 for every contender
    layout = torch.contiguous_format if contender in PEERS or "NCHW" in contender else torch.channels_last
    *inputs, incoming = (_smooth_images(shape).to(device).contiguous(memory_format=layout) for _ in range(4))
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
    before = measuring.restart_peak_memory(device)
    seconds = seconds_for(run, device)
    memory = peak_memory(device) - before
    return Result(seconds if seconds > 5 else median_seconds(run, device), memory, [x.cpu().numpy() for x in sample])


def _smooth_images(shape: Shape) -> Tensor:
    coarse = torch.randn(1, shape.channels, shape.height // 16, shape.width // 16)
    return F.interpolate(coarse, (shape.height, shape.width), mode="bicubic")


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


if __name__ == "__main__":
    main()
