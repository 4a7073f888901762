"""Joins a table's pairs with their image files and keypoints. Every layout with a pairs table ends here."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import TypeVar

import numpy as np

from gpa.data.canvas import Framing
from gpa.data.files import read_text
from gpa.data.images import is_image_name, read_size
from gpa.data.layouts.reading import Reading, ReadOptions
from gpa.data.names import FileIndex, is_deepfashion, is_junk, key_of, leaves_folder, outfit_of, plain_stem
from gpa.data.photos import FilePhoto, Pair, Photo
from gpa.data.poses.frames import KeypointFrame, decide_frame, glance_at, misfit
from gpa.data.poses.pose import JOINTS, Pose, pose_of
from gpa.data.problems import Kind, Problem
from gpa.data.sampling import spread
from gpa.data.splits import ListedSplit
from gpa.data.tables import PairRow, note_row
from gpa.errors import UserError

T = TypeVar("T")
Points = Callable[[], np.ndarray]
"""Gives an image's (18, 2) in the table's frame, with NaN for a missing joint."""
Names = Callable[[], Iterable[str]]  # no closure, since a split is pickled for each spawned loader process

_IMAGES_SAMPLED, _POSES_SAMPLED = 24, 400
_FOLDERS = ("{}", "{}_highres", "bounding_box_{}", "img", "img_highres", "images")
_NO_JOINTS = partial(np.full, (len(JOINTS), 2), np.nan)


class ListedPhoto(FilePhoto):
    """A photo that a table calls `name`, and that is this `file` of the images. `join` sets its `frame`."""

    frame: KeypointFrame

    def __init__(self, images: FileIndex, file: str, name: str, points: Points) -> None:
        self.path, self.key, self.points = images.folder / file, key_of(name, images.folder.name), points
        self.pose_path, self.outfit = self.path, outfit_of(self.key)
        self._name = file if self.key in images else name  # a renamed file's outputs keep the table's name

    @cached_property
    def framing(self) -> Framing:  # type: ignore[override]
        return self.frame.framing_of(self.size)

    @property
    def pose(self) -> Pose:
        if self.frame.is_odd(self.size) and self.framing.aspect and self.size[0] > 1.02 * self.size[1]:
            raise UserError(f"{self.path}: it is wider than high, so its keypoints cannot be placed. Replace it.")
        return pose_of(self.frame.to_file(self.points(), self.size))

    @property
    def doubts(self) -> list[str]:
        if not self.frame.is_odd(self.size):
            return []
        remedy = "its middle is used, as in the benchmark" if self.framing.aspect else "it is taken to be stretched"
        return [f"{self.path.name} is {self.size[0]} × {self.size[1]} px, another shape than the rest; {remedy}."]

    @property
    def stem(self) -> str:
        return plain_stem(self._name).replace("/", "-")


def image_folder(root: Path, split: str, rows: Sequence[PairRow], height: int | None) -> FileIndex:
    """The first folder that has most of the table's images, or else the one that has the most.

    Of DeepFashion's copies it is the largest, or the smallest that has this `height`.
    """
    names = [row.source for row in spread(rows, 50)]
    patterns = [f"{above}{name.format(split)}/" for above in ("", "*/") for name in _FOLDERS]
    folders = [folder for pattern in patterns for folder in sorted(root.glob(pattern))]
    found: dict[FileIndex, list[Path]] = {}
    copies: list[FileIndex] = []
    for folder in [*folders, root]:
        if not copies or (folder.name.endswith("_highres") and is_deepfashion(key_of(names[0]))):
            index = FileIndex(folder, is_root=folder == root)
            found[index] = [folder / files[0] for name in names if (files := index.find(name))]
            if 2 * len(found[index]) > len(names):
                copies.append(index)
    if len(copies) < 2:
        return max(found, key=lambda index: len(found[index]))
    whole = [index for index in copies if len(found[index]) >= len(found[copies[0]])]
    heights = {index: min(_readable([partial(read_size, x) for x in found[index]]))[1] for index in whole}
    whole.sort(key=heights.__getitem__)
    return next((index for index in whole if height and heights[index] >= height), whole[-1])


def join(
    layout: str,
    table: Path,
    rows: Sequence[PairRow],
    images: FileIndex,
    points_of: Callable[[str], Points | None],
    real_set: Names,
    options: ReadOptions,
    problems: list[Problem],
) -> Reading:
    """The reading of a table's rows, with their images and keypoints. `points_of` takes an image's name.

    `real_set` names the split's photos, paired or not. Each unusable name is reported once, at its first line.
    """
    known: dict[str, ListedPhoto | None] = {}  # by name
    photos: dict[str, ListedPhoto] = {}  # by file

    def look_up(name: str, line: int) -> ListedPhoto | None:
        files, points = images.find(name), points_of(name)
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
            return photos.setdefault(files[0], ListedPhoto(images, files[0], name, points))
        problems.append(Problem("error", kind, table, line, message))
        return None

    usable, dropped = [], 0
    for row in rows:
        names = row.source, row.target
        if not any(is_image_name(name) or images.find(name) for name in names):
            problems.append(note_row(table, row.line))
            continue
        for name in names:
            if name not in known:
                known[name] = look_up(name, row.line)
        if (source := known[row.source]) and (target := known[row.target]):
            usable.append((source, target))
        else:
            dropped += 1
    if dropped:
        message = f"{dropped:,} of its pairs have an unusable image or pose, and are left out."
        problems.append(Problem("warning", "pairs left out", table, None, message))
    if not usable:
        return Reading(layout, "no keypoints", ListedSplit([]), problems)

    sample = [(x.path, x.points) for x in spread(list(photos.values()), _POSES_SAMPLED)]
    frame = frame_of(table, sample, is_deepfashion(usable[0][0].key), options, problems)
    outfits = _outfits([(source.key, target.key) for source, target in usable], table.stem)
    for photo in photos.values():
        photo.frame, photo.outfit = frame, outfits.get(photo.key, photo.key)
    split = ListedSplit([Pair(*pair) for pair in usable], partial(_real_photos, photos, images, frame, real_set))
    return Reading(f"{layout}, images in {images.folder.name}/", str(frame), split, problems)


def _real_photos(paired: dict[str, ListedPhoto], images: FileIndex, frame: KeypointFrame, names: Names) -> list[Photo]:
    real = dict(paired)
    for name in names():
        file = next(iter(images.find(name)), key_of(name))
        if file not in real and not leaves_folder(file):  # one that is absent says so when it is read
            real[file] = ListedPhoto(images, file, name, _NO_JOINTS)
            real[file].frame = frame
    return sorted((x for x in real.values() if not is_junk(x.stem)), key=lambda photo: photo.stem)


def real_names(root: Path, split: str, images: FileIndex, with_keypoints: Names) -> list[str]:
    """The names of a split's real set: PATN's list, or else the split's own folder, or else those `with_keypoints`."""
    if (listing := root / f"{split}.lst").is_file():
        lines = (line.strip(' \t"') for line in read_text(listing).splitlines())
        if not (names := [line for line in lines if line and not line.startswith("#")]):
            raise UserError(f"{listing}: it names no photo. Restore it, or delete it.")
        return names
    names = [name for name in with_keypoints() if images.find(name)]  # first, so that renamed files get these names
    return [*names, *images] if images.folder != root and split in images.folder.name else names


def _outfits(pairs: list[tuple[str, str]], table: str) -> dict[str, str]:
    """Each image's outfit, by its key. Where the names do not tell, an outfit is whatever the pairs join together."""
    named = {key: outfit_of(key) for key in dict.fromkeys(chain(*pairs))}
    names_tell = len(set(named.values())) > 1 and all(named[a] == named[b] for a, b in pairs)
    if names_tell or is_deepfashion(pairs[0][0], renamed=False):
        return named
    from scipy.sparse import coo_array, csgraph

    places = {key: place for place, key in enumerate(named)}
    ends = np.array([(places[a], places[b]) for a, b in pairs]).T
    labels = csgraph.connected_components(coo_array((np.ones(len(pairs)), ends), (len(places),) * 2), False)[1]
    firsts: dict[int, str] = {}
    return {key: f"{table}/{firsts.setdefault(labels[places[key]], key)}" for key in sorted(named)}


def frame_of(
    where: Path, sample: Sequence[tuple[Path, Points]], deepfashion: bool, options: ReadOptions, problems: list[Problem]
) -> KeypointFrame:
    """The keypoints' frame, decided from those of the `sample` that can be read. The check reports the others."""
    points = np.array(_readable([points for _, points in sample]))
    pictures = _readable([partial(glance_at, path) for path, _ in spread(sample, _IMAGES_SAMPLED)])
    frame = decide_frame(where, points, pictures, deepfashion, options.frame, options.bars)
    points = points[~np.isnan(points).all((1, 2))]
    if len(points) and (deepfashion or frame.name != "pixels") and (how := misfit(frame, points, pictures[0].size)):
        message = f"with {frame}, {how}. Check data.frame."
        problems.append(Problem("warning", "keypoints do not fit", where, None, message))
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
