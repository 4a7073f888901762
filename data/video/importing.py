"""Imports clips, several at a time. Each clip's file is written whole, so an interrupted import carries on."""

import hashlib
import io
import logging
import re
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np
from PIL import Image
from tqdm import tqdm

from gpa.data.canvas import Placement, Size
from gpa.data.files import list_files
from gpa.data.poses.checking import IMPLAUSIBLE, looks_scrambled
from gpa.data.poses.files import is_keypoint_name
from gpa.data.poses.orders import Order
from gpa.data.poses.pose import Pose
from gpa.data.splits import choose_outfits, count_for_test
from gpa.data.video import store
from gpa.data.video.cropping import steady_boxes
from gpa.data.video.decoding import VIDEO_SUFFIXES, load_opencv, read_frames
from gpa.data.video.keypoints import FindPeople, NoKeypoints, detect_sequence, find_keypoints, follow, read_sequence
from gpa.errors import UserError, first_line
from gpa.storage import CannotWrite, locked

_JPEG_QUALITY = 92
_SAMPLED_BYTES = 1 << 16
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ImportOptions:
    """The options of `gpa data import-video`, whose --help describes each."""

    size: Size
    keypoints: Path | None
    order: Order
    min_confidence: float
    split_by: Literal["auto", "video", "person"]
    person: re.Pattern
    test_share: float
    workers: int
    find_people: FindPeople  # for a video without keypoints


@dataclass(frozen=True)
class Imported:
    video: Path
    name: str
    frames: int
    left_out: int
    reused: bool


def import_videos(paths: Sequence[Path], root: Path, options: ImportOptions) -> tuple[list[Imported], list[str]]:
    """Add videos, or folders of them, to the dataset in `root`. Returns the clips, and why the others failed."""
    load_opencv()
    videos = _find_videos(paths)
    people, stems = _people(videos, options), Counter(video.stem for video in videos)
    _log.info("Splitting by %s.", "person" if people else "video")
    with locked(root, f"-o {root}"):
        known = (root / store.INDEX_NAME).is_file()
        index = store.read_index(root) if known else store.Index(options.size, False, [])
        if index.size != options.size:
            raise UserError(
                f"{root}: its clips are {index.size[1]}x{index.size[0]}. Use that --size, or another folder."
            )
        if not known:
            store.write_index(root, index)

        def attempt(video: Path) -> Imported | str:
            try:
                return _import_clip(video, root, _own_keypoints(video, options, stems))
            except CannotWrite:
                raise  # a full disk is no fault of this clip
            except UserError as error:
                return str(error) if video.stem in str(error) else f"{video}: {error}"
            except OSError as error:
                return f"{video}: cannot be read ({first_line(error)}). Check the file and its permissions."

        done, failures = [], []
        pool = ThreadPoolExecutor(options.workers)  # decoding, resizing and encoding all release the GIL
        try:
            for result in tqdm(pool.map(attempt, videos), "Importing", len(videos), unit="clip", disable=None):
                if isinstance(result, Imported):
                    done.append(result)
                else:
                    failures.append(result)
                    with tqdm.external_write_mode():
                        _log.warning("bad clip: %s", result)
        finally:
            pool.shutdown(cancel_futures=True)
        store.write_index(root, store.Index(options.size, True, _assign(index.clips, done, people, options.test_share)))
    return done, failures


def _find_videos(paths: Sequence[Path]) -> list[Path]:
    files: list[Path] = []
    for path in paths:
        if not path.exists():
            raise UserError(f"{path}: there is no such video or folder. Check the path.")
        files += [path / name for name in list_files(path)] if path.is_dir() else [path]
    given = set(paths)
    # A shell's * also brings the keypoint files. A file of an unknown kind is tried only if it was named.
    files = [x for x in files if x.suffix.lower() in VIDEO_SUFFIXES or (x in given and not is_keypoint_name(x.name))]
    videos = list(dict.fromkeys(path for path in files if not path.stem.lower().endswith("_depth")))
    if depth := sum(path.stem.lower().endswith("_depth") for path in files):
        _log.info("Skipping %d depth videos.", depth)
    if not videos:
        raise UserError(f"{paths[0]}: it holds no video. Give files such as MP4, or a folder of them.")
    return videos


def _people(videos: list[Path], options: ImportOptions) -> dict[Path, str]:
    """Who is in each video; empty if the splits are by video."""
    signers = all(re.match(r"signer\d+_", video.name) for video in videos)
    if options.split_by == "video" or (options.split_by == "auto" and not signers):
        return {}
    people = {}
    for video in videos:
        if not (match := options.person.search(video.stem)):
            raise UserError(
                f"{video}: --person {options.person.pattern} finds no person in its name. Adjust the pattern."
            )
        people[video] = match[min(1, options.person.groups)] or match[0]
    return people


def _own_keypoints(video: Path, options: ImportOptions, stems: Counter[str]) -> ImportOptions:
    """The options with this video's keypoint folder. That may repeat its subfolders, and must for namesakes."""
    if not options.keypoints:
        return options
    for depth in range(len(folders := video.absolute().parent.parts) - 1, 0, -1):
        if (folder := options.keypoints.joinpath(*folders[-depth:])).is_dir() and folder.name != video.stem:
            return replace(options, keypoints=folder)
    if stems[video.stem] > 1:
        raise UserError(
            f"{video}: another video has its name. Put its keypoints into {options.keypoints / folders[-1]}."
        )
    return options


def _import_clip(video: Path, root: Path, options: ImportOptions) -> Imported:
    try:
        keypoints = find_keypoints(video, options.keypoints)
    except NoKeypoints:
        if options.keypoints:
            raise
        keypoints = []
    # The content is in the name, so equal names in different folders do not clash, and videos may be moved.
    name = f"{re.sub(r'[^A-Za-z0-9_-]', '_', video.stem)[:80]}-{_fingerprint(video)}"
    path = store.clip_path(root, name)
    recipe: list[str | float] = [len(keypoints), *map(_fingerprint, keypoints[:1] + keypoints[-1:]), options.order]
    recipe += [options.min_confidence, *options.size]
    with suppress(UserError, KeyError):
        if (about := store.CLIP.describe(path))["recipe"] == recipe:
            return Imported(video, name, about["frames"], about["left_out"], reused=True)

    frames = read_frames(video)
    first = next(frames)
    size = first.shape[1], first.shape[0]
    people = (
        read_sequence(keypoints, size, options.order, least=options.min_confidence)
        if keypoints
        else detect_sequence(video, options.find_people)
    )
    origin = keypoints[0] if keypoints else video
    poses = follow(people, options.min_confidence)
    if min(people, default=0) == 1:
        if max(people) == sum(1 for _ in read_frames(video)):
            poses = {number - 1: pose for number, pose in poses.items()}  # they count from 1
        else:
            _log.warning("warning: %s: its first frame number is 1. They are taken to count from 0.", origin)
    _check_poses(video, origin, poses, size)
    boxes = dict(
        zip(poses, steady_boxes(np.stack(list(poses.values())), size, options.size[0] / options.size[1]), strict=True)
    )

    jpegs, cropped, count = [], [], 0
    for count, frame in enumerate(chain([first], frames), 1):
        if count - 1 in poses:
            placement = Placement(size, boxes[count - 1], options.size, (0, 0, *options.size))
            placement.image(Image.fromarray(frame)).save(jpeg := io.BytesIO(), "JPEG", quality=_JPEG_QUALITY)
            jpegs.append(jpeg.getvalue())
            cropped.append(placement.pose(poses[count - 1]))
    if len(jpegs) < len(poses):
        raise UserError(
            f"{video}: it has {count} frames, and its keypoints go up to frame {max(poses)}. The video is cut off, or "
            f"{origin.name} belongs to another."
        )
    about = {"video": video.name, "recipe": recipe, "frames": len(jpegs), "left_out": count - len(jpegs)}
    store.save_clip(path, jpegs, np.stack(cropped), list(poses), about)
    return Imported(video, name, len(jpegs), count - len(jpegs), reused=False)


def _check_poses(video: Path, file: Path, poses: dict[int, Pose], size: Size) -> None:
    if not 2 <= len(poses) <= store.MAX_FRAMES:
        raise UserError(
            f"{video}: {len(poses):,} of its frames show a figure, and a clip needs 2 to {store.MAX_FRAMES:,}. "
            f"Check {file.name} and --min-confidence, or cut a long video into parts."
        )
    joints = np.concatenate([pose[pose[:, 2] > 0, :2] for pose in poses.values()])
    if ((joints >= 0) & (joints <= size)).all(1).mean() < 0.5 or (abs(joints) > 4 * max(size)).mean() > 0.001:
        raise UserError(
            f"{file}: its joints lie outside the {size[0]} × {size[1]} px of {video.name}. Detect them again."
        )
    if np.mean([looks_scrambled(pose) for pose in poses.values()]) > 0.5:
        _log.warning("warning: %s: %s", file, IMPLAUSIBLE)


def _fingerprint(path: Path) -> str:
    """A hash of all of a keypoint file, and of a video's size and both its ends."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if path.suffix.lower() == ".json":
            return hashlib.file_digest(file, "sha256").hexdigest()[:8]
        digest = hashlib.sha256(b"%d" % size + file.read(_SAMPLED_BYTES))
        file.seek(max(0, size - _SAMPLED_BYTES))
        digest.update(file.read(_SAMPLED_BYTES))
    return digest.hexdigest()[:8]


def _assign(old: list[store.Clip], new: list[Imported], people: dict[Path, str], share: float) -> list[store.Clip]:
    """Clips and people keep the split that they have. New ones fill the test split up to its share."""
    outfits = {clip.name: people.get(clip.video, clip.name) for clip in new} | {clip.name: clip.outfit for clip in old}
    if kept := sum(outfits[clip.name] != people.get(clip.video, clip.name) for clip in new):
        _log.warning(
            "warning: %d clips keep the split of their first import. To split anew, delete %s.", kept, store.INDEX_NAME
        )
    frames = {clip.name: clip.frames for clip in old} | {clip.name: clip.frames for clip in new}
    tested = {clip.outfit for clip in old if clip.split == "test"}
    wanted = max(0, count_for_test(len(set(outfits.values())), share) - len(tested))
    tested |= choose_outfits(set(outfits.values()) - {clip.outfit for clip in old}, wanted)
    return [
        store.Clip(name, outfit, "test" if outfit in tested else "train", frames[name])
        for name, outfit in sorted(outfits.items())
    ]
