"""Imports clips, several at a time. Each clip's file is written whole, so an interrupted import carries on."""

import hashlib
import io
import logging
import os
import re
import threading
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from tqdm import tqdm

from gpa.data.canvas import Placement, Size
from gpa.data.files import list_files, read_bytes
from gpa.data.poses.files import is_keypoint_name
from gpa.data.splits import SPLIT_FOLDERS, choose_outfits, count_for_test
from gpa.data.video import store
from gpa.data.video.alignment import FindPeople, KeypointOptions, figure_of, find_keypoints
from gpa.data.video.decoding import VIDEO_SUFFIXES, Video
from gpa.data.video.following import steady_boxes
from gpa.errors import UserError, first_line
from gpa.output_folder import OutputFolder
from gpa.storage import CannotWrite, locked, writing

_JPEG_QUALITY = 92
_SAMPLED_BYTES = 1 << 16
_SAVING = threading.Lock()  # copies of one video share a clip
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ImportOptions:
    """The options of `gpa data import-video`, whose --help describes each."""

    size: Size
    keypoints: Path | None
    reading: KeypointOptions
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
    splits = _named_splits(paths, _find_videos(paths))
    videos = list(splits)
    people, stems = _people(videos, options), Counter(video.stem for video in videos)
    _log.info("Splitting by %s.", "folder" if any(splits.values()) else "person" if people else "video")
    with locked(root, f"-o {root}"):
        outputs, index = _open_dataset(root, options.size)

        def attempt(video: Path) -> Imported | str:
            try:
                return _import_clip(video, _own_keypoints(video, options.keypoints, stems), outputs, options)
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
        updated = _updated(root, index.clips, done, people)
        # A video that lies in both folders, under any names, is not trained on.
        tested = {_content(x.name) for x in done if splits[x.video] == "test"}
        named = {x.name: "test" if _content(x.name) in tested else splits[x.video] for x in done}
        clips = _assign(index.clips, [updated[name] for name in sorted(updated)], named, options.test_share)
        replaced = [store.clip_path(root, clip.name) for clip in index.clips if clip.name not in updated]
        outputs.check(*replaced)
        store.write_index(root, store.Index(options.size, True, clips))
        for path in replaced:
            _log.info("%s is replaced by its video's new version.", path.stem)
            with writing(path):
                path.unlink(missing_ok=True)
    return done, failures


def _open_dataset(root: Path, size: Size) -> tuple[OutputFolder, store.Index]:
    """The dataset in `root`, or else a new one, which is marked as incomplete."""
    if not (path := root / store.INDEX_NAME).is_file():
        store.write_index(root, store.Index(size, False, []))
    outputs = OutputFolder(root, store.KIND)
    if (index := store.read_index(root)).size != size:
        raise UserError(f"{root}: its clips are {index.size[1]}x{index.size[0]}. Use that --size, or another folder.")
    if path not in outputs.earlier():  # it was copied without its manifest, or an earlier release wrote it
        outputs.record(path, *filter(Path.is_file, (store.clip_path(root, clip.name) for clip in index.clips)))
    outputs.check(path)
    return outputs, index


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


def _named_splits(paths: Sequence[Path], videos: list[Path]) -> dict[Path, str]:
    """Each video to import, with the split that a folder names, from the one that holds all `paths` down; or ""."""
    top = Path(os.path.commonpath([(path if path.is_dir() else path.parent).absolute() for path in paths])).parent
    folders = {video: reversed(video.absolute().parent.relative_to(top).parts) for video in videos}
    splits = {video: next(filter(None, (SPLIT_FOLDERS.get(x.lower()) for x in folders[video])), "") for video in videos}
    if {"val", "test"} <= set(splits.values()):
        _log.warning("warning: the validation folder is not used: validation is held out of the training split.")
        return {video: split for video, split in splits.items() if split != "val"}
    return {video: "test" if split == "val" else split for video, split in splits.items()}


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


def _own_keypoints(video: Path, folder: Path | None, stems: Counter[str]) -> list[Path]:
    """This video's keypoint files. A `folder` of them may repeat the videos' subfolders, and must for namesakes."""
    if not folder:
        return find_keypoints(video, None)
    parts = video.absolute().parent.parts
    repeated = (folder.joinpath(*parts[start:]) for start in range(1, len(parts)))
    own = next((x for x in repeated if x.is_dir() and x.name != video.stem), None)
    if not own and stems[video.stem] > 1:
        raise UserError(f"{video}: another video has its name. Put its keypoints into {folder / parts[-1]}.")
    if not (files := find_keypoints(video, own or folder) if folder.is_dir() else []):
        raise UserError(f"{video}: it has no keypoints in {own or folder}. Add {video.stem}.json there.")
    return files


def _import_clip(source: Path, keypoints: list[Path], outputs: OutputFolder, options: ImportOptions) -> Imported:
    # The content is in the name, so equal names in different folders do not clash, and videos may be moved.
    name = f"{re.sub(r'[^A-Za-z0-9_-]', '_', source.stem)[:80]}-{_fingerprint(source)}"
    path = store.clip_path(outputs.folder, name)
    recipe = hashlib.sha256(b"%a" % [astuple(options.reading), options.size])
    for file in keypoints:
        recipe.update(os.fsencode(file.name) + read_bytes(file))
    with suppress(UserError, KeyError):
        if (about := store.CLIP.describe(path))["recipe"] == recipe.hexdigest():
            return Imported(source, name, about["frames"], about["left_out"], reused=True)

    video = Video.scan(source)
    poses = figure_of(video, keypoints, options.reading, options.find_people)
    if len(poses) < 2:
        raise UserError(
            f"{source}: {len(poses)} of its frames show a figure, and a clip needs 2. Check its keypoints and "
            "--min-confidence."
        )
    boxes = steady_boxes(np.stack(list(poses.values())), video.size, options.size[0] / options.size[1])
    frames = (frame for number, frame in enumerate(video.frames()) if number in poses)
    jpegs, cropped = [], []
    for frame, box, pose in zip(frames, boxes, poses.values(), strict=True):
        placement = Placement(video.size, box, options.size, (0, 0, *options.size))
        placement.image(frame).save(jpeg := io.BytesIO(), "JPEG", quality=_JPEG_QUALITY)
        jpegs.append(jpeg.getvalue())
        cropped.append(placement.pose(pose))
    left_out = len(video.times) - len(poses)
    about = {"video": source.name, "recipe": recipe.hexdigest(), "frames": len(poses), "left_out": left_out}
    with _SAVING, outputs.writing(path):
        store.save_clip(path, jpegs, np.stack(cropped), list(poses), about)
    return Imported(source, name, len(poses), left_out, reused=False)


def _fingerprint(path: Path) -> str:
    """A hash of a video's size and both its ends."""
    size = path.stat().st_size
    with path.open("rb") as file:
        digest = hashlib.sha256(b"%d" % size + file.read(_SAMPLED_BYTES))
        file.seek(max(0, size - _SAMPLED_BYTES))
        digest.update(file.read(_SAMPLED_BYTES))
    return digest.hexdigest()[:8]


def _content(clip_name: str) -> str:
    """The fingerprint of a clip's video."""
    return clip_name.rpartition("-")[2]


def _updated(root: Path, old: list[store.Clip], new: list[Imported], people: dict[Path, str]) -> dict[str, store.Clip]:
    """The dataset's clips by name. A video's new version replaces its clip, and takes over its outfit."""
    clips, by_source = {clip.name: clip for clip in old}, {clip.source: clip for clip in old}
    # A namesake of a clip whose video is gone may be the same footage. Both stay, as one outfit.
    orphans = {x.name.rpartition("-")[0]: x for x in old if not (x.source and (root.resolve() / x.source).exists())}
    copies = {_content(clip.name): clip for clip in old}  # one video under several names is one outfit too
    for x in new:
        source = os.path.relpath(x.video.parent.resolve() / x.video.name, root.resolve())
        stale = by_source.get(source)
        before = clips.get(x.name) or copies.get(_content(x.name)) or stale or orphans.get(x.name.rpartition("-")[0])
        if stale and clips.get(stale.name) is stale:
            del clips[stale.name]
        outfit = people.get(x.video) or (before.outfit if before else x.name)
        clips[x.name] = store.Clip(x.name, outfit, before.split if before else "train", x.frames, source)
        copies.setdefault(_content(x.name), clips[x.name])
    return clips


def _assign(old: list[store.Clip], clips: list[store.Clip], named: dict[str, str], share: float) -> list[store.Clip]:
    """The clips with their splits. `named` has each clip of this import, with the split that its folder names, or "".

    Without one, an outfit that was trained on stays in training, and new outfits fill the test split up to its share.
    """
    earlier = {clip.name for clip in old}
    known = [*old, *(clip for clip in clips if clip.name in earlier)]
    outfits = {clip.outfit for clip in clips}
    trained = {clip.outfit for clip in known if clip.split == "train"}
    tested = ({clip.outfit for clip in known} - trained) & outfits
    if not any(named.values()):
        tested |= choose_outfits(outfits - trained - tested, max(0, count_for_test(len(outfits), share) - len(tested)))
    for_test = {clip.name for clip in clips if clip.outfit in tested and named.get(clip.name) != "train"}
    for_test |= {name for name, split in named.items() if split == "test"}
    return [replace(x, split="test" if x.name in for_test else "train") if x.name in named else x for x in clips]
