"""The side-by-side figure of a paper, from each evaluation's examples, or else from its data and outputs."""

import io
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from gpa.data.affine import Warped
from gpa.data.canvas import Size
from gpa.data.images import read_image
from gpa.data.photos import Pair, Photo
from gpa.data.sampling import spread
from gpa.data.sources import DataSource
from gpa.errors import UserError
from gpa.evaluation.methods import GENERATED_NAME
from gpa.evaluation.pictures import EXAMPLES_NAME, MAX_TILE_HEIGHT, Tiles, pair_tiles
from gpa.evaluation.saved_outputs import SavedOutputs
from gpa.evaluation.tasks import AFFINE_NOISE
from gpa.plain_text import printable
from gpa.plugins import refuse_unallowed
from gpa.report.runs import Result, pair_name, read_pair_scores
from gpa.report.tables import Table

_TILE_WIDTH, _GAP, _POINTS = 1.0, 0.04, 8  # inches, and the titles' size
_TITLE_CHARACTERS, _TITLE_LINES = 13, 6
_LEAST_DPI = 250
# A $ in a name is a $, and publishers refuse the Type 3 fonts that matplotlib embeds by default.
STYLE: dict[Any, Any] = {"text.parse_math": False, "text.usetex": False, "pdf.fonttype": 42, "font.size": 9}
MAX_PAIRS = 24
_BY_DEFAULT = 4
_TILES = ("source", "pose", "output", "truth", "error")


def choose_pairs(tables: Sequence[Table], asked: Sequence[str]) -> list[list[str]]:
    """For each table, the keys of the `asked` pairs that it has. A number counts the rows of pairs.csv from 1."""
    if len(asked) > MAX_PAIRS:
        raise UserError(f"--pairs names {len(asked)} pairs, and a figure takes {MAX_PAIRS}. Make several reports.")
    known: list[dict[str, str]] = [{} for _ in tables]
    for keys, table in zip(known, tables, strict=True):
        with suppress(UserError):  # that table's figure says why
            scores = read_pair_scores(table.methods[0].results[0])
            for number, (name, key) in enumerate(zip(scores.names, scores.keys, strict=True), 1):
                keys[str(number)] = keys[name] = key
    for text in asked:
        if not any(pair_name(text) in keys for keys in known):
            most = max(known, key=len, default={})
            names = [name for name in most if not name.isdigit()]
            remedy = f"Give a number from 1 to {len(names)}, or a name such as {names[0]}" if most else "Evaluate again"
            raise UserError(f"--pairs {text}: no pairs.csv has that pair. {remedy}.")
    return [[keys[name] for name in map(pair_name, asked) if name in keys] for keys in known]


def side_by_side(table: Table, pairs: Sequence[str], allow: Sequence[str]) -> list[list[Tiles]]:
    """For each of these pairs' keys, or for a few by default, the tiles of each method's first run."""
    methods = [_Pictures(row.results[0], allow) for row in table.methods]
    return [[x.tiles(key) for x in methods] for key in pairs or spread(methods[0].examples, _BY_DEFAULT)]


class _Pictures:
    """One result's pictures."""

    def __init__(self, result: Result, allow: Sequence[str]) -> None:
        self._folder, self._about, self._scores = result.folder, result.evaluation, read_pair_scores(result)
        self._keys, outputs = self._scores.keys, self._about.generated or self._folder / GENERATED_NAME
        self._paths = [outputs / name for name in self._scores.files or ()]
        self._reader = SavedOutputs(self._paths, self._about.panels, self._about.output_bars)
        self.examples, self._allow = spread(self._keys, self._about.examples), allow

    def tiles(self, key: str) -> Tiles:
        """The stored example, unless that is smaller than the protocol's size and can be made again."""
        if key not in self.examples:
            return self._from_data(key)
        stem = self._folder / EXAMPLES_NAME / str(self.examples.index(key))
        stored = {tile: read_image(Path(f"{stem}-{tile}.png")) for tile in _TILES}
        with suppress(UserError):
            if stored["truth"].height < min(self._about.protocol["size"][0], MAX_TILE_HEIGHT):
                return self._from_data(key)
        return stored

    def _from_data(self, key: str) -> Tiles:
        about = self._about
        if not (about.data and self._paths and key in self._keys):
            raise UserError(f"{self._folder}: it does not record where its pictures are. Evaluate it again.")
        refuse_unallowed(asdict(about.data), self._allow, self._folder)
        place, (height, width) = self._keys.index(key), about.protocol["size"]
        photos = _photos(about.data, "test" if about.split == "test" else "train", (width, height))
        source, target = (photos.get(stem) for stem in self._scores.pairs[place])
        if not (source and (target := Warped.by_name(source, AFFINE_NOISE) if about.task == "affine" else target)):
            raise UserError(f"{about.data.root}: it has lost the photos of {self._scores.names[place]}. Restore them.")
        output = self._reader.read(self._paths[place], target.size, target.framing)
        return pair_tiles([Pair(source, target)], [output], min(height, MAX_TILE_HEIGHT))[0]


@lru_cache(maxsize=1)
def _photos(data: DataSource, split: str, figure_size: Size) -> dict[str, Photo]:
    return {photo.stem: photo for photo in data.open(split, figure_size, needs_pairs=False).photos}


def comparison_figure(methods: Sequence[str], pairs: Sequence[Sequence[Tiles]]) -> dict[str, bytes]:
    """A PNG and a PDF, by name. `pairs` has each method's tiles for each pair; the PDF keeps their pixels."""
    names = (textwrap.fill(printable(x), _TITLE_CHARACTERS, max_lines=_TITLE_LINES, placeholder="…") for x in methods)
    titles = ["Source", "Target pose", *names, "Ground truth"]
    rows = [[x[0]["source"], x[0]["pose"], *(tiles["output"] for tiles in x), x[0]["truth"]] for x in pairs]
    tile = _TILE_WIDTH, _TILE_WIDTH * rows[0][0].height / rows[0][0].width
    heading = (1.25 * max(title.count("\n") + 1 for title in titles) + 0.6) * _POINTS / 72
    width, height = len(titles) * (tile[0] + _GAP), len(rows) * (tile[1] + _GAP) + heading
    with matplotlib.rc_context(STYLE):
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
        return {f"figure.{x}": file_of(figure, x, dpi=pixels * -(-_LEAST_DPI // pixels)) for x in ("png", "pdf")}


def file_of(figure: Figure, suffix: str, dpi: float) -> bytes:
    figure.savefig(file := io.BytesIO(), format=suffix, dpi=dpi)
    return file.getvalue()
