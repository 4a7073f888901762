"""Writes an evaluation's folder: metrics.json, pairs.csv and the pictures."""

import hashlib
import json
from dataclasses import asdict

from gpa.data.sampling import spread
from gpa.data.sources import DataSource
from gpa.evaluation.datasets import recognise
from gpa.evaluation.methods import Method, TrainedModel
from gpa.evaluation.pictures import EXAMPLES_NAME, SHOWN, pair_tiles, sample_grid
from gpa.evaluation.scores import METRICS_NAME, PAIRS_NAME, Scores
from gpa.evaluation.selection import Selection
from gpa.storage import save_image, write_text


def write_results(method: Method, data: DataSource, selection: Selection, scores: Scores) -> None:
    """Into the method's `out`. metrics.json comes last, so a folder that has a new one is whole."""
    pairs, shown = selection.pairs, spread(scores.places, SHOWN)
    height = method.size[1] if isinstance(method, TrainedModel) else 256
    columns = pair_tiles([pairs[n] for n in shown], method.examples(pairs, shown), height)
    save_image(method.out / "samples.png", sample_grid(columns, list(columns[0])))
    for number, tiles in enumerate(columns):
        for name, tile in tiles.items():
            save_image(method.out / EXAMPLES_NAME / f"{number}-{name}.png", tile)
    outfits = [pairs[n].target.outfit for n in scores.places]
    write_text(method.out / PAIRS_NAME, scores.as_pairs_csv(outfit=outfits, file=method.files(pairs, scores.places)))
    digest = hashlib.sha256(json.dumps(sorted(scores.pairs)).replace("fasion", "fashion").encode()).hexdigest()[:16]
    origin = {"dataset": recognise(data.root, pairs[0].source).name, "data": asdict(data.anchored())}
    report = scores.as_json(**method.about, **origin, pairs_digest=digest, examples=len(columns))
    write_text(method.out / METRICS_NAME, json.dumps(report, indent=2))
