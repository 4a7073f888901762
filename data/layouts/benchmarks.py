"""The benchmarks' layouts, and their rule for making the training pairs where no table lists them."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import cache, partial
from itertools import permutations
from pathlib import Path

import numpy as np

from gpa.data.layouts.listed import Points, image_folder, join, real_names
from gpa.data.layouts.reading import INSTRUCTIONS, Reading, ReadOptions
from gpa.data.names import FileIndex, identity, is_junk, key_of, named_outfit, outfit_of
from gpa.data.poses.files import KeypointFile
from gpa.data.poses.pose import JOINTS, points_of
from gpa.data.problems import Problem
from gpa.data.splits import ListedSplit
from gpa.data.tables import PairRow, read_annotation_table, read_pair_table, read_target_first_table
from gpa.errors import UserError

_MARKETS_NAMES = ("bounding_box_", "market-pairs", "market-annot", "market-1501-v")
_TABLE = re.compile(r"(?![.~])(.*?)(pairs|annotations?)[-_](train|test)\.[ct]sv", re.IGNORECASE)
MAX_MADE_PAIRS = 5_000_000
_TORSO = [JOINTS.index(f"{side}_{joint}") for side in ("right", "left") for joint in ("shoulder", "hip")]


def read_patn(root: Path, split: str, options: ReadOptions, height: int | None) -> Reading | None:
    """Pairs and annotation tables: DeepFashion for PATN, DSC, GFLA and CFLD or as downloaded, and Market-1501."""
    tables = _tables(root)
    is_market = any(path.name.lower().startswith(_MARKETS_NAMES) for path in root.iterdir())
    if not tables and not is_market:
        return None
    own = [table for table in tables if table[3].lower() == split]
    if not own and not (is_market and (not tables or (root / f"bounding_box_{split}").is_dir())):
        return Reading(f"tables, none of them for {split}", "no keypoints", ListedSplit([]))
    prefix = own[0][1] if own else "market-"
    pairs, annotation = (_choose_table(root, own, kind) for kind in ("pairs", "annotation"))

    def absent(kind: str, why: str = "") -> UserError:
        remedy = INSTRUCTIONS["market"] if is_market else "Put it there."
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

    def points_of(name: str) -> Points | None:
        key = key_of(name, images.folder.name)
        if (place := places[key] if key in places else renamed().get(identity(key))) is None:
            return None
        if place in empty:  # reported here, so only for images that a pair uses
            message = f"{annotations.names[place]} has no joint at all. Its pairs are kept, as in the benchmark."
            problems.append(Problem("warning", "empty pose", annotation, annotations.lines[place], message))
        return partial(np.ndarray.__getitem__, annotations.points, place)

    layout = f"tables {pairs.name} and {annotation.name}" if pairs else f"table {annotation.name}, paired by outfit"
    real_set = partial(real_names, root, split, images, partial(_annotated, root, split, annotations.names))
    return join(layout, pairs or annotation, rows, images, points_of, real_set, options, problems)


def _tables(root: Path) -> list[re.Match]:
    return [match for path in sorted(root.iterdir()) if (match := _TABLE.fullmatch(path.name))]


def _annotated(root: Path, split: str, names: list[str]) -> list[str]:
    """The `names` in this split's annotations, but not those in the other's: one table may serve both."""
    other = _choose_table(root, [x for x in _tables(root) if x[3].lower() != split], "annotation")
    shared = set(read_annotation_table(other, []).names if other else ())
    return [name for name in names if name not in shared]


def _choose_table(root: Path, tables: list[re.Match], kind: str) -> Path | None:
    # PATN's download has DSC's tables beside its own, which it marks with "resize" and which it trains on.
    found = [x for x in tables if x[2].lower().startswith(kind)]
    found = [x for x in found if "resize" in x[1].lower()] or found
    if len(found) > 1:
        raise UserError(f"{root}: {found[0][0]} and {found[1][0]} could both be meant. Move one of them away.")
    return root / found[0][0] if found else None


def read_nted(root: Path, split: str, options: ReadOptions, height: int | None) -> Reading | None:
    """DeepFashion for NTED and PIDM: img/, a text file for each pose in pose/, and lists with the target first."""
    if not any((root / f"{name}_pairs.txt").is_file() for name in ("train", "test")):
        return None
    table = root / f"{split}_pairs.txt"
    problems: list[Problem] = []
    poses, layout = FileIndex(root / "pose", ".txt"), f"NTED list {table.name}, poses in pose/"
    if table.is_file():
        rows = read_target_first_table(table, problems)
    elif made := split == "train" and make_pairs(_not_for_test(root, poses, problems), table):
        rows, table, layout = made, poses.folder, "NTED's poses in pose/ but those of test_pairs.txt, paired by outfit"
    else:
        return Reading(f"NTED lists, but no {table.name}", "no keypoints", ListedSplit([]))

    def pose_file(name: str) -> Points | None:
        found = poses.find(key_of(name, images.folder.name))
        return partial(text_points, poses.folder, found[0]) if len(found) == 1 else None

    images = image_folder(root, split, rows, height)
    real_set = partial(real_names, root, split, images, partial(_posed, root, split, poses))
    return join(layout, table, rows, images, pose_file, real_set, options, problems)


def _posed(root: Path, split: str, poses: FileIndex) -> list[str]:
    """The split's pose files. An outfit is the test's if the test list names it."""
    rows = read_target_first_table(table, []) if (table := root / "test_pairs.txt").is_file() else []
    tested = {outfit_of(key_of(row.target, "img")) for row in rows}
    return [name for name in poses if (outfit_of(key_of(name)) in tested) == (split == "test")]


def _not_for_test(root: Path, poses: FileIndex, problems: list[Problem]) -> dict[str, tuple[str, int]]:
    """The training photos that have a torso, as `make_pairs` takes them."""
    photos = {}
    for name in _posed(root, "train", poses):
        try:
            if has_torso(text_points(poses.folder, name)):
                photos[key_of(name)] = f"{name[:-4]}.jpg", 0
        except UserError as error:
            problems.append(Problem.of(error, "unreadable pose", poses.folder / name))
    return photos


def text_points(folder: Path, name: str) -> np.ndarray:
    return points_of(KeypointFile.read(folder / name).one_pose(None, None, "auto")[0])


def has_torso(points: np.ndarray) -> bool:
    """Whether the points (18, 2), with NaN for a missing joint, hold both shoulders and both hips."""
    return not np.isnan(points[_TORSO]).any()


def make_pairs(photos: Mapping[str, tuple[str, int]], absent: Path) -> list[PairRow] | None:
    """All ordered pairs of each outfit's photos, or None unless every name shows its outfit.

    `photos` gives each key its file's name and its line. `absent` is the table that would have listed the pairs.
    """
    outfits: dict[str | None, list[tuple[str, int]]] = defaultdict(list)
    for key in sorted(photos):
        if not is_junk(key):
            outfits[named_outfit(key)].append(photos[key])
    if not outfits or None in outfits:
        return None
    if (count := sum(len(group) * (len(group) - 1) for group in outfits.values())) > MAX_MADE_PAIRS:
        raise UserError(
            f"{absent}: there is no such table, and the photos would make {count:,} pairs, over the limit of "
            f"{MAX_MADE_PAIRS:,}. List the pairs that you want in it."
        )
    return [PairRow(line, a, b) for group in outfits.values() for (a, line), (b, _) in permutations(group, 2)]
