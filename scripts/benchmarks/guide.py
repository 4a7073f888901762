"""Two questions about models trained on the built-in figures: are patterns copied, and does a second source help?"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from measuring import print_table

from gpa.cli.console import console
from gpa.data.figures import figure_split
from gpa.data.photos import Pair
from gpa.evaluation.outputs import generate
from gpa.evaluation.protocols import torso_mask
from gpa.models import PoseGenerator
from gpa.models.model_file import find_model, load_model


def torso_errors(generator: PoseGenerator, pairs: list[Pair]) -> tuple[float, float]:
    """The mean absolute error inside the torso: the model's, and that of painting it flat in its true mean colour."""
    errors = []
    for pair, output in zip(pairs, generate(generator, pairs, 8), strict=True):
        torso = torso_mask(pair.target.pose, pair.target.size)
        drawn, truth = (np.asarray(image)[torso] / 255 for image in (output, pair.target.image()))
        errors.append((np.abs(drawn - truth).mean(), np.abs(truth.mean(0) - truth).mean()))
    model, flat = np.mean(errors, 0)
    return model, flat


def row(path: Path) -> list[str]:
    generator = load_model(find_model(path))[0]
    size = generator.architecture.size
    model, flat = torso_errors(generator, list(figure_split("test", size).pairs))  # every top has a pattern
    photos = figure_split("test", size, turning=True).photos  # front, back, front, back
    both = [Pair(photos[n], photos[n + target], others=(photos[n + 1],)) for n in range(0, 400, 4) for target in (2, 3)]
    twice = [replace(pair, others=(pair.source,)) for pair in both]
    figures = model, flat, model / flat, *(torso_errors(generator, pairs)[0] for pairs in (both, twice))
    return [str(path), *(f"{x:.4f}" for x in figures)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, nargs="+")
    header = ["Model", "Torso error", "Painted flat", "Ratio", "Turning: front and back", "Front twice"]
    with console():
        print_table(header, map(row, parser.parse_args().models))
