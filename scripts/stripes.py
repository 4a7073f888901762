"""The paper's picture of the distortion task: each model's output for striped figures, under its absolute error."""

import argparse
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from gpa.cli.console import console
from gpa.data.affine import Warped
from gpa.data.canvas import WHITE
from gpa.data.figures import figure_split
from gpa.data.photos import Pair
from gpa.evaluation.outputs import generate
from gpa.evaluation.pictures import error_map
from gpa.evaluation.tasks import AFFINE_NOISE
from gpa.models.model_file import find_model, load_model
from gpa.storage import save_image

TILE, GAP, HEADING = 128, 4, 26


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, nargs="+", help="trained on the built-in figures, at one size")
    parser.add_argument("--figures", type=int, nargs="+", default=[10, 6], help="places among the test split's figures")
    parser.add_argument("-o", "--out", type=Path, required=True)
    arguments = parser.parse_args()
    generators = [load_model(find_model(path))[0] for path in arguments.models]
    photos = figure_split("test", generators[0].architecture.size).photos
    pairs = [Pair(photos[n], Warped(photos[n], AFFINE_NOISE)) for n in arguments.figures]
    truths = [pair.target.image() for pair in pairs]
    columns: list[tuple[str, list[Image.Image | None]]] = [
        ("Source", [tile for pair in pairs for tile in (None, pair.source.image())]),
        ("Truth", [tile for truth in truths for tile in (None, truth)]),
    ]
    for generator in generators:
        outputs = zip(generate(generator, pairs, len(pairs)), truths, strict=True)
        tiles = [tile for output, truth in outputs for tile in (error_map(output, truth), output)]
        columns.append((generator.attention.label(generator.architecture), list(tiles)))

    width = TILE * truths[0].width // truths[0].height
    sheet = Image.new("RGB", (len(columns) * (width + GAP), HEADING + 2 * len(pairs) * (TILE + GAP)), WHITE)
    for column, (title, images) in enumerate(columns):
        left = column * (width + GAP)
        ImageDraw.Draw(sheet).text((left + width // 2, HEADING // 2), title, "black", ImageFont.load_default(16), "mm")
        for row, image in enumerate(images):
            if image:
                sheet.paste(image.resize((width, TILE), Image.Resampling.NEAREST), (left, HEADING + row * (TILE + GAP)))
    save_image(arguments.out, sheet)


if __name__ == "__main__":
    with console():
        main()
