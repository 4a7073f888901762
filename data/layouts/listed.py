"""Joins a table's pairs with their image files and keypoints. Every layout with a pairs table ends here."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TypeVar

import numpy as np

from gpa.data.images import is_image_name
from gpa.data.layouts.reading import Reading, ReadOptions
from gpa.data.names import FileIndex, is_deepfashion, key_of, leaves_folder, outfit_of, plain_stem
from gpa.data.photos import FilePhoto, Pair, Photo
from gpa.data.poses.frames import KeypointFrame, decide_frame, glance_at, misfit
from gpa.data.poses.pose import JOINTS, Pose, pose_from_points
from gpa.data.problems import Kind, Problem
from gpa.data.sampling import spread
from gpa.data.splits import ListedSplit
from gpa.data.tables.cells import note_row
from gpa.data.tables.pairs import PairRow
from gpa.errors import UserError

T = TypeVar("T")
Points = Callable[[], np.ndarray]
"""Gives an image's (18, 2) in the table's frame, with NaN for a missing joint."""

_IMAGES_SAMPLED, _POSES_SAMPLED = 24, 400


class ListedPhoto(FilePhoto):
    def __init__(self, folder: Path, name: str, outfit: str, points: Points, frame: KeypointFrame) -> None:
        super().__init__(folder / name, outfit, frame.framing)
        self._name, self._points, self._frame = name, points, frame

    @property
    def pose(self) -> Pose:
        return pose_from_points(self._frame.to_file(self._points(), self.size))

    @property
    def stem(self) -> str:
        return plain_stem(self._name).replace("/", "-")


def image_folder(folders: Sequence[Path], rows: Sequence[PairRow]) -> FileIndex:
    """The first of `folders` that has most of the table's images, or else the one that has the most."""
    sample, best, most = spread(rows, 50), None, -1
    for folder in [folder for folder in folders if folder.is_dir()] or folders[:1]:
        index = FileIndex(folder)
        if (found := sum(key_of(row.source, folder.name) in index for row in sample)) > most:
            best, most = index, found
        if 2 * most > len(sample):
            break
    assert best is not None
    return best


def join(
    layout: str,
    table: Path,
    rows: Sequence[PairRow],
    images: FileIndex,
    points_of: Callable[[str], Points | None],
    options: ReadOptions,
    problems: list[Problem],
) -> Reading:
    """The reading of a table's rows, with their images and keypoints. `points_of` takes an image's key.

    Each unusable name is reported once, at its first line.
    """
    known: dict[str, tuple[str, str, Points] | None] = {}

    def look_up(name: str, line: int) -> tuple[str, str, Points] | None:
        key = key_of(name, images.folder.name)
        files, points = images.find(key, name), points_of(key)
        kind: Kind
        if leaves_folder(name):
            kind, message = "bad name", f"{name} reaches outside the dataset's folder. Use a path inside it, or a link."
        elif not files:
            kind, message = "missing image", f"{name} is not in {images.folder}. Restore it, or remove its pairs."
        elif len(files) > 1:
            kind, message = "bad name", f"{name} could mean {files[0]} or {files[1]}. Give its exact name."
        elif points is None:
            kind, message = "missing pose", f"{name} has no keypoints. Add them, or remove its pairs."
        else:
            return files[0], key, points
        problems.append(Problem("error", kind, table, line, message))
        return None

    usable, dropped = [], 0
    for row in rows:
        names = row.source, row.target
        if not any(is_image_name(name) or key_of(name, images.folder.name) in images for name in names):
            problems.append(note_row(table, row.line))
            continue
        for name in names:
            if name not in known:
                known[name] = look_up(name, row.line)
        if (source := known[row.source]) and (target := known[row.target]):
            usable.append((source[0], target[0]))
        else:
            dropped += 1
    if dropped:
        message = f"{dropped:,} of its pairs have an unusable image or pose, and are left out."
        problems.append(Problem("warning", "pairs left out", table, None, message))
    if not usable:
        return Reading(layout, "no keypoints", ListedSplit([]), problems)

    entries = {entry[0]: entry for entry in known.values() if entry}
    sample = [(images.folder / name, points) for name, _, points in spread(list(entries.values()), _POSES_SAMPLED)]
    frame = frame_of(table, sample, is_deepfashion(entries[usable[0][0]][1]), options, problems)
    outfits = _outfits([(entries[source][1], entries[target][1]) for source, target in usable], table.stem)
    photos = {
        name: ListedPhoto(images.folder, name, outfits.get(key, key), points, frame)
        for name, key, points in entries.values()
    }
    pairs = [Pair(photos[source], photos[target]) for source, target in usable]
    own_folder = any(name in images.folder.name for name in ("train", "test"))
    split = ListedSplit(pairs, partial(_whole_folder, images, frame) if own_folder else None)
    return Reading(f"{layout}, images in {images.folder.name}/", str(frame), split, problems)


def _outfits(pairs: list[tuple[str, str]], table: str) -> dict[str, str]:
    """Each image's outfit, by its key. Where the names do not tell, an outfit is whatever the pairs join together."""
    named = {key: outfit_of(key) for key in dict.fromkeys(chain(*pairs))}
    if is_deepfashion(pairs[0][0]) or (len(set(named.values())) > 1 and all(named[a] == named[b] for a, b in pairs)):
        return named
    from scipy.sparse import coo_array, csgraph

    places = {key: place for place, key in enumerate(named)}
    ends = np.array([(places[a], places[b]) for a, b in pairs]).T
    labels = csgraph.connected_components(coo_array((np.ones(len(pairs)), ends), (len(places),) * 2), False)[1]
    firsts: dict[int, str] = {}
    return {key: f"{table}/{firsts.setdefault(labels[places[key]], key)}" for key in sorted(named)}


def _whole_folder(images: FileIndex, frame: KeypointFrame) -> list[Photo]:
    no_joints = partial(np.full, (len(JOINTS), 2), np.nan)
    return [ListedPhoto(images.folder, name, outfit_of(key), no_joints, frame) for key, name in images]


def frame_of(
    where: Path, sample: Sequence[tuple[Path, Points]], deepfashion: bool, options: ReadOptions, problems: list[Problem]
) -> KeypointFrame:
    """The keypoints' frame, decided from those of the `sample` that can be read. The check reports the others."""
    points = np.array(_readable([points for _, points in sample]))
    pictures = _readable([partial(glance_at, path) for path, _ in spread(sample, _IMAGES_SAMPLED)])
    frame = decide_frame(where, points, pictures, deepfashion, options.frame, options.bars)
    points = points[~np.isnan(points).all((1, 2))]
    if len(points) and (deepfashion or frame.name != "pixels") and (how := misfit(frame, points, pictures[0].size)):
        problems.append(
            Problem("warning", "keypoints do not fit", where, None, f"with {frame}, {how}. Check data.frame.")
        )
    return frame


def _readable(readers: Sequence[Callable[[], T]]) -> list[T]:
    results, errors = [], []
    for read in readers:
        try:
            results.append(read())
        except UserError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    return results
