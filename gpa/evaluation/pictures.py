"""A grid of results to look at."""

from collections.abc import Iterable, Sequence

from PIL import Image, ImageDraw, ImageFont

from gpa.data.canvas import WHITE, Placement
from gpa.data.photos import Pair
from gpa.data.skeleton import draw_skeleton

_ROWS = ("source", "target pose", "output", "truth")
_MARGIN, _GAP = 96, 4


def sample_grid(pairs: Sequence[Pair], outputs: Iterable[Image.Image], height: int) -> Image.Image:
    """One column for each pair. Small tiles are enlarged to 128 px."""
    height = max(height, 128)
    first = pairs[0].target
    size = round(height * (first.framing.aspect or first.size[0] / first.size[1])), height
    grid = Image.new("RGB", (_MARGIN + len(pairs) * (size[0] + _GAP), len(_ROWS) * (height + _GAP)), WHITE)
    for column, (pair, output) in enumerate(zip(pairs, outputs, strict=True)):
        placement = Placement.fit(output.size, size, pair.target.framing)
        tiles = (
            Image.fromarray(pair.source.on_canvas(size)[0]),
            draw_skeleton(Image.new("RGB", size, WHITE), placement.pose(pair.target.pose)),
            placement.image(output),
            placement.image(pair.target.image()),
        )
        for row, tile in enumerate(tiles):
            grid.paste(tile, (_MARGIN + column * (size[0] + _GAP), row * (height + _GAP)))
    pen = ImageDraw.Draw(grid)
    for row, label in enumerate(_ROWS):
        pen.text((8, row * (height + _GAP) + height // 2 - 8), label, (60, 60, 60), ImageFont.load_default(15))
    return grid
