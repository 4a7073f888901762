"""Pairs and annotation tables: DeepFashion for PATN, DSC, GFLA and CFLD or as downloaded, and Market-1501."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from gpa.data.layouts.listed import Points, image_folder, join
from gpa.data.layouts.reading import Reading, ReadOptions
from gpa.data.names import key_of
from gpa.data.problems import Problem
from gpa.data.splits import ListedSplit
from gpa.data.tables.annotations import read_annotation_table
from gpa.data.tables.pairs import read_pair_table
from gpa.errors import UserError

_TABLE = re.compile(r"(?![.~])(.*?)(pairs|annotations?)[-_](train|test)\.[ct]sv", re.IGNORECASE)
_FOLDERS = ("{}", "{}_highres", "bounding_box_{}", "img", "img_highres", "Img/img", "images", ".")


def read(root: Path, split: str, options: ReadOptions) -> Reading | None:
    tables = [match for path in sorted(root.iterdir()) if (match := _TABLE.fullmatch(path.name))]
    if not tables:
        return None
    if not any(table[3].lower() == split for table in tables):
        return Reading(f"tables, none of them for {split}", "no keypoints", ListedSplit([]))
    pairs, annotation = _choose_tables(root, split, [table for table in tables if table[3].lower() == split])
    problems: list[Problem] = []
    rows, annotations = read_pair_table(pairs, problems), read_annotation_table(annotation, problems)
    images = image_folder([root / name.format(split) for name in _FOLDERS], rows)

    places: dict[str, int] = {}
    for place, name in enumerate(annotations.names):
        first = places.setdefault(key_of(name, images.folder.name), place)
        if first != place and not np.array_equal(annotations.points[first], annotations.points[place], equal_nan=True):
            message = f"{name} has other keypoints on line {annotations.lines[first]}. Keep one of the two."
            problems.append(Problem("error", "bad row", annotation, annotations.lines[place], message))
    empty = set(np.flatnonzero(np.isnan(annotations.points).all((1, 2))).tolist())

    def points_of(key: str) -> Points | None:
        if (place := places.get(key)) is None:
            return None
        if place in empty:  # reported here, so only for images that a pair uses
            message = f"{annotations.names[place]} has no joint at all. Its pairs are kept, as in the benchmark."
            problems.append(Problem("warning", "empty pose", annotation, annotations.lines[place], message))
        return partial(np.ndarray.__getitem__, annotations.points, place)

    return join(f"tables {pairs.name} and {annotation.name}", pairs, rows, images, points_of, options, problems)


def _choose_tables(root: Path, split: str, tables: list[re.Match]) -> tuple[Path, Path]:
    pairs, annotations = ([x for x in tables if x[2].lower().startswith(kind)] for kind in ("pairs", "annotation"))
    if not pairs or not annotations:
        absent = f"{tables[0][1]}{'annotation' if pairs else 'pairs'}-{split}.csv"
        raise UserError(f"{root / absent}: there is no such table, and {tables[0][0]} needs it. Put it there.")
    # PATN's download has DSC's tables beside its own, which it marks with "resize" and which it trains on.
    chosen = [[x for x in kind if "resize" in x[1].lower()] or kind for kind in (pairs, annotations)]
    for kind in chosen:
        if len(kind) > 1:
            raise UserError(f"{root}: {kind[0][0]} and {kind[1][0]} could both be meant. Move one of them away.")
    return root / chosen[0][0][0], root / chosen[1][0][0]
