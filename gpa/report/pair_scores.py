"""Reads the pairs.csv that an evaluation wrote."""

import csv
import io
from dataclasses import dataclass

import numpy as np

from gpa.data.files import read_text
from gpa.errors import UserError, first_line
from gpa.evaluation.scores import PAIRS_NAME
from gpa.plain_text import from_csv
from gpa.report.runs import Result


@dataclass(frozen=True)
class PairScores:
    """An entry for each scored pair, in the evaluation's order. The first release wrote no `outfits` and `files`."""

    pairs: list[tuple[str, str]]
    values: dict[str, np.ndarray]  # NaN where a metric does not apply
    outfits: list[str] | None
    files: list[str] | None

    @property
    def names(self) -> list[str]:
        """Each pair's SOURCE_2_TARGET, the same in every layout of its dataset."""
        return [pair_name(f"{source}_2_{target}") for source, target in self.pairs]


def pair_name(text: str) -> str:
    """SOURCE_2_TARGET, also from the name of an output's file, and without DSC's spelling of "fashion"."""
    return text.removesuffix(".png").removesuffix("_vis").replace("fasion", "fashion")


def read_pair_scores(result: Result) -> PairScores:
    path, again = result.folder / PAIRS_NAME, "Evaluate again to write it afresh."
    if not path.is_file():
        raise UserError(f"{path}: there is no such file. {again}")
    try:
        header, *rows = csv.reader(io.StringIO(read_text(path)))
        columns = dict(zip(header, zip(*rows, strict=True), strict=True))
        texts = {x: list(map(from_csv, columns.pop(x))) for x in ("source", "target", "outfit", "file") if x in columns}
        values = {name: np.array([float(x or "nan") for x in cells]) for name, cells in columns.items()}
        pairs = list(zip(texts["source"], texts["target"], strict=True))
    except (csv.Error, ValueError, KeyError) as error:
        raise UserError(f"{path}: it is not as gpa wrote it ({first_line(error)}). {again}") from error
    if len(pairs) != result.evaluation.pairs:
        raise UserError(f"{path}: it has {len(pairs)} pairs, and metrics.json {result.evaluation.pairs}. {again}")
    return PairScores(pairs, values, texts.get("outfit"), texts.get("file"))
