"""Pairs and annotation tables: DeepFashion for PATN, DSC, GFLA and CFLD or as downloaded, and Market-1501."""

import re
from collections import Counter
from functools import cache, partial
from pathlib import Path

import numpy as np

from gpa.data import instructions
from gpa.data.layouts.listed import Points, image_folder, join, real_names
from gpa.data.layouts.pairing import has_torso, make_pairs
from gpa.data.layouts.reading import Reading, ReadOptions
from gpa.data.names import identity, key_of
from gpa.data.problems import Problem
from gpa.data.splits import ListedSplit
from gpa.data.tables.annotations import read_annotation_table
from gpa.data.tables.pairs import read_pair_table
from gpa.errors import UserError

_TABLE = re.compile(r"(?![.~])(.*?)(pairs|annotations?)[-_](train|test)\.[ct]sv", re.IGNORECASE)


def read(root: Path, split: str, options: ReadOptions, height: int | None) -> Reading | None:
    tables = [match for path in sorted(root.iterdir()) if (match := _TABLE.fullmatch(path.name))]
    is_market = instructions.looks_like_market(root)
    if not tables and not is_market:
        return None
    own = [table for table in tables if table[3].lower() == split]
    if not own and not (is_market and (not tables or (root / f"bounding_box_{split}").is_dir())):
        return Reading(f"tables, none of them for {split}", "no keypoints", ListedSplit([]))
    prefix = own[0][1] if own else "market-"
    pairs, annotation = (_choose_table(root, own, kind) for kind in ("pairs", "annotation"))

    def absent(kind: str, why: str = "") -> UserError:
        remedy = instructions.MARKET if is_market else "Put it there."
        return UserError(f"{root / f'{prefix}{kind}-{split}.csv'}: there is no such table{why}. {remedy}")

    if not annotation:
        raise absent("annotation", f", and {pairs.name} needs it" if pairs else "")
    if not pairs and split != "train":
        raise absent("pairs", f", and {annotation.name} needs it")
    problems: list[Problem] = []
    rows = read_pair_table(pairs, problems) if pairs else None
    annotations = read_annotation_table(annotation, problems)
    if rows is None:
        listed = zip(annotations.names, annotations.lines, annotations.points, strict=True)
        photos = {key_of(name, split): (name, line) for name, line, points in listed if has_torso(points)}
        if not (rows := make_pairs(photos, root / f"{prefix}pairs-{split}.csv")):
            raise absent("pairs", f", and the names in {annotation.name} do not show which photos share an outfit")
    images = image_folder(root, split, rows, height)

    places: dict[str, int] = {}
    for place, name in enumerate(annotations.names):
        first = places.setdefault(key_of(name, images.folder.name), place)
        if first != place and not np.array_equal(annotations.points[first], annotations.points[place], equal_nan=True):
            message = f"{name} has other keypoints on line {annotations.lines[first]}. Keep one of the two."
            problems.append(Problem("error", "bad row", annotation, annotations.lines[place], message))
    empty = set(np.flatnonzero(np.isnan(annotations.points).all((1, 2))).tolist())

    @cache
    def renamed() -> dict[str, int]:
        counts = Counter(map(identity, places))
        return {same: place for key, place in places.items() if counts[same := identity(key)] == 1}

    def annotated() -> list[str]:
        """The names in this split's annotations, but not those in the other's: one table may serve both."""
        other = _choose_table(root, [x for x in tables if x not in own], "annotation")
        shared = set(read_annotation_table(other, []).names if other else ())
        return [name for name in annotations.names if name not in shared]

    def points_of(name: str) -> Points | None:
        key = key_of(name, images.folder.name)
        if (place := places[key] if key in places else renamed().get(identity(key))) is None:
            return None
        if place in empty:  # reported here, so only for images that a pair uses
            message = f"{annotations.names[place]} has no joint at all. Its pairs are kept, as in the benchmark."
            problems.append(Problem("warning", "empty pose", annotation, annotations.lines[place], message))
        return partial(np.ndarray.__getitem__, annotations.points, place)

    layout = f"tables {pairs.name} and {annotation.name}" if pairs else f"table {annotation.name}, paired by outfit"
    real_set = partial(real_names, root, split, images, annotated)
    return join(layout, pairs or annotation, rows, images, points_of, real_set, options, problems)


def _choose_table(root: Path, tables: list[re.Match], kind: str) -> Path | None:
    # PATN's download has DSC's tables beside its own, which it marks with "resize" and which it trains on.
    found = [x for x in tables if x[2].lower().startswith(kind)]
    found = [x for x in found if "resize" in x[1].lower()] or found
    if len(found) > 1:
        raise UserError(f"{root}: {found[0][0]} and {found[1][0]} could both be meant. Move one of them away.")
    return root / found[0][0] if found else None
