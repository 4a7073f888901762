"""Checks a dataset: quickly before training, or in full and with a contact sheet for `gpa data check`."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import compress, product, repeat
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from tqdm import tqdm

from gpa.data.fingerprints import fingerprint_all, recognise, representatives
from gpa.data.maps import Map, MapSet
from gpa.data.photos import Photo
from gpa.data.poses.drawing import draw_skeleton
from gpa.data.poses.pose import IMPLAUSIBLE, JOINTS, misfit
from gpa.data.problems import Kind, Problem
from gpa.data.sampling import spread
from gpa.data.splits import GroupedSplit, ListedSplit, Split
from gpa.data.video.store import Frames
from gpa.errors import UserError
from gpa.plugins import blamed_on

QUICK_PHOTOS = 48
_FRAMES_PER_CLIP = 3
COLUMNS = 8
_TILE, _CAPTION, _GAP = (176, 256), 16, 4


def check_photos(root: Path, split: Split, quick: bool, maps: MapSet | None = None) -> list[Problem]:
    """Read the images, poses and `maps`: of a sample if `quick`, and otherwise all, or a few frames of each clip."""
    photos: Sequence[Photo] = spread(split.photos, QUICK_PHOTOS) if quick else split.photos
    if not quick and isinstance(split, GroupedSplit) and any(isinstance(x.photos, Frames) for x in split.groups):
        photos = [frame for clip in split.groups for frame in spread(clip.photos, _FRAMES_PER_CLIP)]
    if maps and photos:
        _refuse_shared_maps(split, maps)
    with ThreadPoolExecutor() as pool:
        checks = pool.map(_check_photo, photos, repeat(with_channels(maps or {}, split)))
        results = tqdm(checks, "Checking", len(photos), leave=False, disable=quick or None)
        problems = list(dict.fromkeys(problem for found in results for problem in found))
    misfits = sum(problem.kind == "keypoints do not fit" for problem in problems)
    if misfits > len(photos) / 2:
        message = (
            f"the keypoints of {misfits:,} of {len(photos):,} photos do not fit them. If the photos were resized, "
            "detect the keypoints again; otherwise set data.frame."
        )
        problems.append(Problem("error", "wrong frame", root, None, message))
    if (scrambled := sum(problem.message == IMPLAUSIBLE for problem in problems)) > len(photos) / 2:
        message = f"in {scrambled:,} of {len(photos):,} photos {IMPLAUSIBLE}"
        problems.append(Problem("error", "wrong frame", root, None, message))
    only_warnings = all(problem.severity == "warning" for problem in problems)
    if photos and only_warnings and not any(map(_has_joints, split.photos)):
        message = "none of its photos has a single joint, so it has no pose to learn. Detect the keypoints again."
        problems.append(Problem("error", "no poses", root, None, message))
    return problems


def check_overlap(train: Split, test: Split, quick: bool) -> list[Problem]:
    """Name each test outfit that is in the training split too: by its name, a file, or unless `quick` a copy of one."""
    shared = train.outfits & test.outfits
    if not quick and train.photos and test.photos:
        photos = representatives(test)
        trained = recognise(photos, fingerprint_all(representatives(train)))
        shared |= {photo.outfit for photo in compress(photos, trained)}
    elif isinstance(train, ListedSplit):  # elsewhere a file's place gives it one split
        paths = {photo.path for photo in train.photos}
        shared |= {photo.outfit for photo in test.photos if photo.path in paths}
    examples: dict[str, Photo] = {}
    for photo in test.photos if shared else ():
        if photo.outfit in shared:
            examples.setdefault(photo.outfit, photo)
    advice = "is in both splits, so a model that trains on it cannot be scored on it. Remove it from one."
    return [
        Problem("warning", "outfit in both splits", x.path, None, f"its outfit {name} {advice}")
        for name, x in examples.items()
    ]


def with_channels(maps: MapSet, split: Split) -> dict[str, Map]:
    """The maps, each with the number of channels that the first of its readable files has."""
    found = dict(maps)
    for name, photo in product(maps, spread(split.photos, QUICK_PHOTOS)):
        with suppress(UserError):
            found[name] = replace(maps[name], channels=found[name].channels or photo.map(maps[name]).pixels.shape[2])
    return found


def why_unreadable(*photos: Photo, poses: bool = True, maps: MapSet | None = None) -> str | None:
    try:
        for photo in photos:
            _ = photo.image(8), poses and photo.pose, maps and [*map(photo.map, maps.values())]
    except UserError as error:
        return str(error)
    return None


def _refuse_shared_maps(split: Split, maps: MapSet) -> None:
    """A map may lie under its photo's bare file name only if no other photo has that name."""
    counts = Counter(photo.path.stem for photo in representatives(split))
    for entry, stem in product(maps.values(), (stem for stem, count in counts.items() if count > 1)):
        try:
            path = entry.find(stem)
        except UserError:
            continue
        raise UserError(f"{path}: {counts[stem]} photos have this name. Move it into a subfolder named as its photo's.")


def _has_joints(photo: Photo) -> bool:
    with suppress(UserError):
        return bool(photo.pose[:, 2].any())
    return False


def _check_photo(photo: Photo, maps: MapSet) -> list[Problem]:
    try:
        photo.image(8)
    except UserError as error:
        return [Problem.of(error, "corrupt image", photo.path)]
    try:
        with blamed_on("reading its pose"):
            pose = photo.pose
        if not isinstance(pose, np.ndarray) or pose.shape != (len(JOINTS), 3):
            raise UserError("its pose is no NumPy array (18, 3) of x, y and confidence. gpa.data.read_pose gives one.")
    except UserError as error:
        return [Problem.of(error, "unreadable pose", photo.pose_path)]
    kind: Kind = "doubtful pose" if pose[:, 2].any() else "empty pose"
    problems = [Problem("warning", kind, photo.pose_path, None, doubt) for doubt in photo.doubts]
    if message := misfit(pose, photo.size):
        problems.append(Problem("warning", "keypoints do not fit", photo.path, None, message))
    for name, entry in maps.items():
        if reason := why_unreadable(photo, maps={name: entry}):
            problems.append(Problem("error", "bad map", photo.path, None, f"its map {name}, {reason}"))
    return problems


def contact_sheet(photos: Sequence[Photo]) -> Image.Image:
    """Skeletons over photos, as the model gets both. A photo that cannot be read leaves a grey tile with its name."""
    width, height = _TILE[0] + _GAP, _TILE[1] + _CAPTION + _GAP
    sheet = Image.new("RGB", (min(COLUMNS, len(photos)) * width, -(-len(photos) // COLUMNS) * height), (205, 205, 205))
    for place, photo in enumerate(photos):
        left, top = place % COLUMNS * width + _GAP // 2, place // COLUMNS * height + _GAP // 2
        with suppress(UserError):
            pixels, pose = photo.on_canvas(_TILE)
            sheet.paste(draw_skeleton(Image.fromarray(pixels), pose), (left, top))
        caption = photo.stem[-28:].encode("ascii", "replace").decode()
        ImageDraw.Draw(sheet).text((left + 2, top + _TILE[1] + 2), caption, "black")
    return sheet
