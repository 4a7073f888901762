"""--frame photo: its cost on 12 megapixels, and how near it comes to later frames of videos with keypoint files."""

import argparse
import io
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
from measuring import CPU, peak_memory, print_table
from PIL import Image

import gpa
from gpa.data import read_pairs
from gpa.data.figures import BUILT_IN, SCENES
from gpa.data.poses.pose import extent, points_of
from gpa.data.sampling import spread
from gpa.evaluation.metrics import Weights, make_metrics
from gpa.evaluation.outputs import generate
from gpa.evaluation.protocols import PROTOCOLS
from gpa.inference.model import Model
from gpa.marking import marks

_MODERATE = 0.08, 0.25  # the furthest move of a joint, as a share of the figure's extent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("--data", type=Path, help="imported videos; without them, the cost is measured")
    parser.add_argument("--max-pairs", type=int, default=40)
    parser.add_argument("--detector-weights", type=Path)
    options = parser.parse_args()
    model = gpa.load(options.model, device="cpu", detector_weights=options.detector_weights)
    if options.data:
        return _nearness(model, options.data, options.max_pairs)
    source, target = BUILT_IN[SCENES]("test", (750, 1000)).photos[2:4]
    grain = np.random.default_rng(0).integers(-6, 7, (4000, 3000, 1), np.int16)
    photo = Image.fromarray((np.asarray(source.image().resize((3000, 4000))) + grain).clip(0, 255).astype(np.uint8))
    photo.save(file := io.BytesIO(), **marks("JPEG"))
    morph = partial(model.morph, photo, source.pose * (4, 4, 1), target.pose * (4, 4, 1))
    works = lambda: Image.open(file).save(io.BytesIO(), **marks("JPEG")), morph, partial(morph, frame="photo")
    seconds = [f"{min(timeit.repeat(x, timer=time.process_time, repeat=3, number=1)):.2f} s" for x in works]
    header = "Decoding and encoding", "--frame auto", "--frame photo", "Peak memory"
    print_table(header, [[*seconds, f"{peak_memory(CPU) / 1e9:.2f} GB"]])


def _nearness(model: Model, root: Path, most: int) -> None:
    pairs, protocol, found = read_pairs(root, "train"), PROTOCOLS["standard"], []
    moves = (np.nanmax(np.hypot(*(points_of(x.source.pose) - points_of(x.target.pose)).T)) for x in pairs)
    pairs = spread(
        [x for x, move in zip(pairs, moves, strict=True) if _MODERATE[0] < move / extent(x.source.pose) < _MODERATE[1]],
        most,
    )
    metrics = make_metrics(["lpips_vgg", "dino_distance"], protocol, Weights(), CPU).on_pairs
    for pair, plain, warp in zip(pairs, *(generate(model.generator, pairs, 4, x) for x in (False, True)), strict=True):
        source, target = pair.source, pair.target
        photo = model.morph(source.image(), source.pose, target.pose, frame="photo", fit=False)
        *outputs, truth = (
            protocol.view(x, target.framing) for x in (plain, warp, source.image(), photo, target.image())
        )
        found.append([metric(outputs, truth, target.pose) for metric in metrics.values()])
    header = f"{len(pairs)} pairs", "The model", "The warp alone", "The source", "--frame photo"
    print_table(
        header, [[name, *(f"{x:.3f}" for x in row)] for name, row in zip(metrics, np.mean(found, 0), strict=True)]
    )


if __name__ == "__main__":
    main()
