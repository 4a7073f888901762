"""Time and memory of the attention layer's back ends, beside the authors' layer and the rivals."""

import argparse
import statistics
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from attention_cases import PEERS, Result, Shape, measure
from matplotlib.figure import Figure
from measuring import argument_parser, describe_machine, isolated, machine_peak, print_table

SHAPES = {
    "pivot-128": Shape(128, 128, 320, 2, 2, 12),
    "pivot-256": Shape(256, 256, 160, 4, 2, 12),
    "chal-512": Shape(512, 256, 128, 8, 1, 4),
}
# BiFormer's backward pass needs memory for every cell times every key, so only a small shape shows its time.
SMALL_SHAPES = {"small-64": Shape(64, 64, 160, 4, 2, 12)}
NARROW_SHAPES = {f"narrow-{channels}": Shape(256, 256, channels, 4, 2, 12) for channels in (16, 32)}
RIVALS = ("sdpa", "nystrom", "performer")
_PEER_FILES = "GPA_module.py of zalandoresearch/gpa, and ops/torch/rrsda.py of rayleizhu/BiFormer"
# The phase-1 grid stays at 64 × 64 as the image grows.
_GROWING = {f"{side} px": Shape(side, side, 32, side // 64, 2, 4) for side in (128, 256, 512, 1024)}
PARTS = {  # a title, the shapes, and the layers that are left out; FlexAttention has no backward pass on a CPU
    "smooth": ("Smooth inputs", SMALL_SHAPES | SHAPES, ("flex",)),
    "noise": ("Noise", SHAPES, ("flex", *RIVALS)),
    "forward": ("Forward alone", SMALL_SHAPES | SHAPES, ("NCHW", *RIVALS)),
    "narrow": ("Few channels", NARROW_SHAPES, ("flex", "NCHW", *PEERS, *RIVALS)),
    "growth": ("Growth with the image's side", _GROWING, ("flex", "NCHW", "sdpa", "biformer")),
}
Results = dict[str, dict[str, Result]]
"""The cases that finished, by shape and layer."""


def main() -> None:
    parser = argument_parser(__doc__, seconds=120)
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
    peak = machine_peak(options.device)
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
        case = layer, shape, part != "noise", options.device, options.peers.get(layer), part != "forward"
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


if __name__ == "__main__":
    main()
