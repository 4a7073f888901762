"""Results to look at: tiles for a pair, and a grid of them."""

from collections.abc import Sequence
from pathlib import Path

from PIL import Image, ImageChops, ImageDraw, ImageFont

from gpa.data.canvas import WHITE, Placement
from gpa.data.photos import Pair
from gpa.data.poses.drawing import draw_skeleton
from gpa.storage import save_image

Tiles = dict[str, Image.Image]
EXAMPLES_NAME, SAMPLES_NAME = "examples", "samples.png"
SHOWN, MAX_TILE_HEIGHT = 8, 512
_MARGIN, _GAP = 96, 4


def save_examples(folder: Path, columns: Sequence[Tiles]) -> None:
    """Write the pairs' tiles as one grid, and each by itself for a report."""
    save_image(folder / SAMPLES_NAME, sample_grid(columns, list(columns[0])))
    for number, tiles in enumerate(columns):
        for name, tile in tiles.items():
            save_image(folder / EXAMPLES_NAME / f"{number}-{name}.png", tile)


def pair_tiles(pairs: Sequence[Pair], outputs: Sequence[Image.Image], height: int) -> list[Tiles]:
    """For each pair: source, target pose, output, truth and error. Small tiles are enlarged to 128 px."""
    height, first = max(height, 128), pairs[0].target
    size = max(1, round(height * (first.framing.aspect or first.size[0] / first.size[1]))), height
    columns = []
    for pair, output in zip(pairs, outputs, strict=True):
        placement = Placement.fit(output.size, size, pair.target.framing)
        output, truth = placement.image(output), placement.image(pair.target.image())
        pose = draw_skeleton(Image.new("RGB", size, WHITE), placement.pose(pair.target.pose))
        source = Image.fromarray(pair.source.on_canvas(size)[0])
        error = ImageChops.difference(output, truth)  # the paper's Δ, in which black is right
        columns.append({"source": source, "pose": pose, "output": output, "truth": truth, "error": error})
    return columns


def sample_grid(columns: Sequence[Tiles], rows: Sequence[str]) -> Image.Image:
    width, height = (side + _GAP for side in columns[0]["truth"].size)
    grid = Image.new("RGB", (_MARGIN + len(columns) * width, len(rows) * height), WHITE)
    for row, name in enumerate(rows):
        label = "target pose" if name == "pose" else name
        ImageDraw.Draw(grid).text((8, row * height + height // 2 - 10), label, (60, 60, 60), ImageFont.load_default(15))
        for column, tiles in enumerate(columns):
            grid.paste(tiles[name], (_MARGIN + column * width, row * height))
    return grid
