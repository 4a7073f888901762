"""What the source's detail adds on a dataset's test pairs, and what a swapped top costs on the built-in figures."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from measuring import CPU, print_table

import gpa
from gpa.data import read_pairs
from gpa.data.figures import figure_split
from gpa.data.figures.drawing import Outfit, draw_figure
from gpa.data.sampling import spread
from gpa.evaluation.metrics import Weights, make_metrics
from gpa.evaluation.outputs import generate
from gpa.evaluation.protocols import PROTOCOLS
from gpa.inference.model import Model

_SWAPS = 30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("--data", type=Path, help="a dataset of photos; without one, only the swap is measured")
    parser.add_argument("--max-pairs", type=int, default=120)
    options = parser.parse_args()
    model = gpa.load(options.model, device="cpu")
    print_table(["Plain morph, l1", "With another's top"], [[f"{x:.4f}" for x in _swap_errors(model)]])
    if options.data:
        header = "dino_distance: the model", "With the source's detail", "The warp alone"
        print_table(header, [[f"{x:.3f}" for x in _distances(model, options.data, options.max_pairs)]])


def _swap_errors(model: Model) -> np.ndarray:
    """The mean errors against figures that are drawn in the true outfit."""
    photos, errors = figure_split("test", model.size).photos, []
    for n in range(_SWAPS):
        (source, target), donor = photos[2 * n : 2 * n + 2], photos[2 * (n + _SWAPS)]
        own, other = (Outfit.random(np.random.default_rng([x, 0])) for x in (n, n + _SWAPS))
        morph = partial(model.morph, source.image(), source.pose, target.pose, frame="none", fit=False)
        outputs = morph(), morph(top=donor.image(), top_pose=donor.pose)
        truths = target.image(), draw_figure(replace(own, top=other.top), target.pose[:, :2], model.size)
        errors.append([abs(np.asarray(a, float) - b).mean() / 255 for a, b in zip(outputs, truths, strict=True)])
    return np.mean(errors, 0)


def _distances(model: Model, root: Path, most: int) -> np.ndarray:
    pairs, protocol, found = spread(read_pairs(root, "test"), most), PROTOCOLS["patn"], []
    distance = make_metrics(["dino_distance"], protocol, Weights(), CPU).on_pairs["dino_distance"]
    for pair, plain, warp in zip(pairs, *(generate(model.generator, pairs, 4, x) for x in (False, True)), strict=True):
        detailed = model.morph(pair.source.image(), pair.source.pose, pair.target.pose, frame="photo", fit=False)
        *outputs, truth = (protocol.view(x, pair.target.framing) for x in (plain, detailed, warp, pair.target.image()))
        found.append(distance(outputs, truth, pair.target.pose))
    return np.mean(found, 0)


if __name__ == "__main__":
    main()
