"""The side-by-side figure of a paper: source, target pose, each method and truth, with a row for each pair."""

import io
import textwrap
from collections.abc import Sequence

import matplotlib
from matplotlib.figure import Figure

from gpa.evaluation.pictures import Tiles
from gpa.plain_text import printable

_TILE_WIDTH, _GAP, _POINTS = 1.0, 0.04, 8  # inches, and the titles' size
_TITLE_CHARACTERS, _TITLE_LINES = 13, 6
_LEAST_DPI = 250


def comparison_figure(methods: Sequence[str], pairs: Sequence[Sequence[Tiles]]) -> dict[str, bytes]:
    """The files by suffix, png and pdf. `pairs` has each method's tiles for each pair; the PDF keeps their pixels."""
    titles = ["Source", "Target pose", *map(_wrapped, methods), "Ground truth"]
    rows = [[x[0]["source"], x[0]["pose"], *(tiles["output"] for tiles in x), x[0]["truth"]] for x in pairs]
    tile = _TILE_WIDTH, _TILE_WIDTH * rows[0][0].height / rows[0][0].width
    heading = (1.25 * max(title.count("\n") + 1 for title in titles) + 0.6) * _POINTS / 72
    width, height = len(titles) * (tile[0] + _GAP), len(rows) * (tile[1] + _GAP) + heading
    # A $ in a name is a $, and publishers refuse the Type 3 fonts that matplotlib embeds by default.
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False, "pdf.fonttype": 42}):
        figure = Figure(figsize=(width, height))
        for row, images in enumerate(rows):
            for column, image in enumerate(images):
                left, bottom = column * (tile[0] + _GAP), (len(rows) - 1 - row) * (tile[1] + _GAP)
                place = (left + _GAP / 2) / width, (bottom + _GAP / 2) / height, tile[0] / width, tile[1] / height
                axes = figure.add_axes(place)
                axes.imshow(image, interpolation="none")
                axes.set_axis_off()
                axes.set_title("" if row else titles[column], fontsize=_POINTS, pad=3)
        # A whole number of dots for each pixel of the largest tile, which therefore stays sharp.
        pixels = max(image.width for image in rows[0]) / _TILE_WIDTH
        files = {suffix: io.BytesIO() for suffix in ("png", "pdf")}
        for suffix, file in files.items():
            figure.savefig(file, format=suffix, dpi=pixels * -(-_LEAST_DPI // pixels))
    return {suffix: file.getvalue() for suffix, file in files.items()}


def _wrapped(name: str) -> str:
    return textwrap.fill(printable(name), _TITLE_CHARACTERS, max_lines=_TITLE_LINES, placeholder="…")
