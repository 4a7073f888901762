"""Finds a video's keypoint files, and puts their poses on its frames: on time, in the picture that a player shows.

Such a file rarely says at which size or rate it was made, but the video does: only where the poses lie on the figure do
the colours under its limbs travel with them.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Literal

import numpy as np
from PIL import Image
from tqdm import tqdm

from gpa.data.canvas import Size
from gpa.data.files import list_files, read_bytes
from gpa.data.poses.files import MIN_CONFIDENCE, KeypointFile, is_keypoint_name
from gpa.data.poses.pose import IMPLAUSIBLE, LIMBS, Order, Pose, extent, looks_scrambled, points_of, share_inside
from gpa.data.video.decoding import MAX_FRAMES, Orientation, Video
from gpa.data.video.following import follow
from gpa.errors import UserError

_ZOOMS = [2 ** (step / 8) for step in range(-8, 25) if step < -1 or step > 2]  # nearer to 1, the picture cannot tell
_SLOWER = (0.5, 5 / 6, 1, 1.2, 1.25, 2, 3)  # the video's rate over the keypoints'
_LEAST_MOVE = 0.05  # of the figure's size
_NOISE = 2.0  # of `_agreement`, in grey levels
_FRAME_FILE = re.compile(r"(.+?)(?:\.\d+|[_-]\d{3,})(?:_keypoints|_candidate)?\.(?:json|txt|npy)", re.IGNORECASE)
_LABEL_FILE = re.compile(r"(.+)_\d+\.txt")  # Ultralytics'
_NUMBER = re.compile(r"(\d{1,12})\D*$")
_ID = re.compile(rb'"(?:image_id|frame_id|frame)":\s*([^,}]+)')  # counts frames far sooner than parsing them

FindPeople = Callable[[Image.Image], list[Pose]]
NumberedFrames = dict[int, tuple[KeypointFile, str]]
"""Each frame's file and its image in it, by the frame's number."""


@dataclass(frozen=True)
class KeypointOptions:
    """How to read a video's keypoints. What is None is worked out, and a doubtful case is refused."""

    order: Order = "auto"
    min_confidence: float = MIN_CONFIDENCE
    keypoint_fps: float | None = None
    keypoint_frame: Literal["shown", "stored"] | Size | None = None
    first_frame: int | None = None


def figure_of(
    video: Video, files: list[Path], options: KeypointOptions, find_people: FindPeople, exact: bool = True
) -> dict[int, Pose]:
    """A video's most prominent person by frame: from its keypoint files, or without any as a detector finds them."""
    if files:
        return align(video, files, options, exact)
    frames = tqdm(video.frames(), f"Detecting in {video.path.name}", len(video.times), leave=False, disable=None)
    return follow(dict(enumerate(map(find_people, frames))), options.min_confidence)


def align(video: Video, files: list[Path], options: KeypointOptions, exact: bool = True) -> dict[int, Pose]:
    """The figure's poses in the shown picture, by the video's frame. Unless `exact`, they may be one frame off."""
    frames, where = numbered_frames(files), files[0] if len(files) == 1 else files[0].parent
    count = round(video.duration * options.keypoint_fps) if options.keypoint_fps else len(video.times)
    low, high = min(frames), max(frames)
    first = int(low > 0 and high >= count) if options.first_frame is None else options.first_frame
    if low < first or high - first > count:  # tools that extract frames often add one
        raise UserError(
            f"{where}: its keypoints go from frame {low} to {high}, and {video.path.name} has {count} from {first} on. "
            "The video is cut off, or they are another's. If they were found at another rate, pass it, such as "
            f"--keypoint-fps {(high + 1 - min(low, 1)) / video.duration:.4g}."
        )
    if not (pictures := _candidates(video, frames, where, options)):
        return {}
    numbers = np.array(list(pictures[0])) - first
    places = video.shown_at(numbers / options.keypoint_fps) if options.keypoint_fps else numbers
    poses = _choose_picture(video, places, [np.stack(list(x.values())) for x in pictures], where)
    _check_rate_and_size(video, places, poses, (high - first + 1) / count, where, options)
    if exact and options.first_frame is None and low > 0 and high < count - (low > 1):
        raise UserError(
            f"{where}: it has frames {low} to {high} of {count}, which may count from 0 or from 1. Pass "
            "--first-frame 0 or --first-frame 1."
        )
    # Of several poses that fall on one frame, the nearest in time comes last, and stays.
    lag = abs(numbers / options.keypoint_fps - video.times[places]) if options.keypoint_fps else 0 * numbers
    return dict(sorted({int(places[n]): poses[n] for n in np.argsort(-lag) if numbers[n] < count}.items()))


def _candidates(video: Video, frames: NumberedFrames, where: Path, options: KeypointOptions) -> list[dict[int, Pose]]:
    """The figure in the shown picture, for each picture that its keypoints may have been found on."""
    shown, stored = (video.size, Orientation()), (video.stored_size, video.orientation)
    unstretched = video.orientation.size(video.stored_size), Orientation()  # what ffmpeg and OpenCV extract
    given = options.keypoint_frame
    named = {None: [shown, unstretched, stored], "shown": [shown], "stored": [stored]}
    found = []
    for size, orientation in dict.fromkeys([(given, Orientation())] if isinstance(given, tuple) else named[given]):
        if figure := figure_in(frames, size, options.order, options.min_confidence, where):
            poses = orientation.poses(np.stack(list(figure.values())), size, video.size)
            found.append(dict(zip(figure, poses, strict=True)))
    return [figure for figure in found if figure.keys() == found[0].keys()]


def _choose_picture(video: Video, places: np.ndarray, candidates: list[np.ndarray], where: Path) -> np.ndarray:
    """The poses that lie inside the picture, move with it and stand upright, as far as it takes to leave one choice."""
    inside = [share_inside(points_of(x), video.size) for x in candidates]
    left = [x for x, share in zip(candidates, inside, strict=True) if share >= max(0.5, max(inside) - 0.1)]
    if not left or (abs(left[0][..., :2]) > 4 * max(video.size)).mean() > 0.001:
        raise UserError(
            f"{where}: its joints lie outside the {video.size[0]} × {video.size[1]} px of {video.path.name}. If they "
            "were found on a larger copy, pass its size as --keypoint-frame HEIGHTxWIDTH."
        )
    scores = [_agreement(video, places, x) for x in left]
    left = [x for x, score in zip(left, scores, strict=True) if not _clearly_better(max(scores), score)]
    left = [x for x in left if _is_upright(x)] or left
    if any(abs(x - left[0])[..., :2].max() > 0.02 * max(video.size) for x in left):
        raise UserError(
            f"{where}: {video.path.name} is shown turned, mirrored or stretched, and these keypoints may be of either "
            "picture. Pass --keypoint-frame shown or --keypoint-frame stored."
        )
    return left[0]


def _check_rate_and_size(
    video: Video, places: np.ndarray, poses: np.ndarray, covered: float, where: Path, options: KeypointOptions
) -> None:
    """Refuse poses that suit the video far better at another rate or size. They span the share `covered` of it."""
    rates = [1] if options.keypoint_fps else [x for x in (1, 1 / covered, *_SLOWER) if x * covered < 1.02]
    points = points_of(poses)
    inside = share_inside(points, video.size)
    zooms = [x for x in _ZOOMS if (x > 1 or inside < 0.95) and share_inside(points * x, video.size) > inside - 0.1]
    scores = {
        (slower, zoom): _agreement(video, places * slower, poses * (zoom, zoom, 1))
        for slower, zoom in product({1, *rates}, [1] if options.keypoint_frame else [1, *zooms])
    }
    astray = f"{where}: its keypoints do not follow the figure in {video.path.name}"
    # Of choices that are about as good, the one that changes least is named.
    best = max(scores.values())
    slower, zoom = max(scores, key=lambda x: (scores[x] > 0.8 * best, (x[0] == 1) + (x[1] == 1), scores[x]))
    if not _clearly_better(best, scores[1, 1]):
        if scores[1, 1] > _NOISE:
            return
        if scores[1, 1] < -_NOISE and not (options.keypoint_fps and options.keypoint_frame):
            raise UserError(f"{astray}. Detect them again, or state both --keypoint-fps and --keypoint-frame.")
        # Where the picture confirms nothing, the numbers alone decide.
        reach = np.nanmax(points / video.size)
        slower = 1 / covered if covered < 0.9 and not options.keypoint_fps else 1
        zoom = 2 if reach < 0.55 and not options.keypoint_frame else 1
    causes = {}
    if abs(slower - 1) > 0.02:
        causes["at another frame rate"] = f"--keypoint-fps, perhaps {video.rate / slower:.4g}"
    if zoom != 1:
        width, height = np.divide(video.size, zoom)
        causes["on a resized copy"] = f"--keypoint-frame, perhaps {height:.0f}x{width:.0f} (shown, if they were not)"
    if causes:
        raise UserError(
            f"{astray}, and seem to have been found {' and '.join(causes)}. Detect them again, or pass "
            f"{' and '.join(causes.values())}."
        )


def _agreement(video: Video, places: np.ndarray, poses: np.ndarray) -> float:
    """By how many grey levels a point on a limb changes less between frames when it moves with the poses.

    `places` are the poses' frame numbers. About 0 for a figure that stands still, and for poses that miss it.
    """
    numbers, pictures = np.array(list(video.thumbnails)), np.stack(list(video.thumbnails.values()))
    nearest = np.interp(numbers, places, np.arange(len(places))).round().astype(int)
    posed = abs(places[nearest] - numbers) <= 1.5
    pictures, joints = pictures[posed], points_of(poses[nearest[posed]])
    starts, ends = np.transpose(LIMBS)
    points = np.hstack([joints[:, starts] * share + joints[:, ends] * (1 - share) for share in (0.1, 0.5, 0.9)])
    points = (points + 0.5) / video.size
    seen = ((points >= 0) & (points < 1)).all(2)
    x, y = (np.where(seen[..., None], points, 0) * pictures.shape[2:0:-1]).astype(int).transpose(2, 0, 1)
    colours = pictures[:, y, x].astype(np.int16)  # (frame, pose, point, 3)
    own = np.einsum("ffpc->fpc", colours)
    standing, moving = abs(colours - own[None]), abs(own[:, None] - own[None])
    # Small moves are mostly the detector's jitter, and say nothing.
    size = np.median([extent(pose) for pose in poses[nearest]])
    both = seen[:, None] & seen[None]
    moved = both & (np.linalg.norm((points[:, None] - points[None]) * video.size, axis=3) > _LEAST_MOVE * size)
    return float((standing - moving)[moved].sum() / (3 * max(1, both.sum())))


def _clearly_better(score: float, other: float) -> bool:
    return score > 1.5 * max(other, 0) + _NOISE


def _is_upright(poses: np.ndarray) -> bool:
    """Whether the hips mostly lie below the neck."""
    points = points_of(poses)
    across, down = np.nansum(points[:, [8, 11]] - points[:, [1]], (0, 1))
    return bool(down > abs(across))


def find_keypoints(video: Path, folder: Path | None) -> list[Path]:
    """A video's keypoint files, if any, in `folder` or beside it: NAME.json, or OpenPose's for each frame.

    Those may lie loose, or in a folder NAME.
    """
    folder, stem = folder or video.parent, video.stem
    for name in (f"{stem}.json", f"{stem}_keypoints.json", f"{video.name}.json", f"results_{stem}.json", f"{stem}.npy"):
        if (folder / name).is_file():
            return [folder / name]
    if (own := folder / stem).is_dir():
        return [own / name for name in list_files(own) if is_keypoint_name(name)]
    return [folder / name for name in _loose_frame_files(folder, folder.stat().st_mtime_ns).get(stem, ())]


def numbered_frames(files: list[Path]) -> NumberedFrames:
    """Each frame's entry in the files. Its number is in the `image_id`, or for a file each in the file's name."""
    if len(files) > MAX_FRAMES or (len(files) == 1 and len(set(_ID.findall(read_bytes(files[0])))) > MAX_FRAMES):
        raise _too_long(files[0])
    frames: NumberedFrames = {}
    for path in files:
        file = KeypointFile.read(path)
        for name in file.images or ["0"]:
            label = path.stem if len(files) > 1 else name if len(file.images) > 1 or _NUMBER.search(name) else "0"
            if not (match := _NUMBER.search(label.removesuffix(".0"))) or int(match[1]) in frames:
                raise UserError(f"{path}: {label} has no frame number of its own. Number the frames from 0.")
            frames[int(match[1])] = file, name
    if len(frames) > MAX_FRAMES:
        raise _too_long(files[0])
    return frames


def _too_long(path: Path) -> UserError:
    return UserError(f"{path}: these keypoints have more than {MAX_FRAMES:,} frames. Cut the clip into parts.")


def figure_in(
    frames: NumberedFrames, size: Size, order: Order, min_confidence: float, where: Path, own: bool = True
) -> dict[int, Pose]:
    """The most prominent person in these frames, for a picture of `size`. `own` is as in `KeypointFile.people`."""
    people = {number: file.people(name, size, order, own, min_confidence) for number, (file, name) in frames.items()}
    figure = follow(people, min_confidence)
    if 2 * sum(map(looks_scrambled, figure.values())) > len(figure):
        raise UserError(f"{where}: {IMPLAUSIBLE}")
    return figure


@lru_cache(maxsize=16)
def _loose_frame_files(folder: Path, changed: int) -> dict[str, list[str]]:
    """A folder's numbered files by their video's name. The time at which it `changed` keeps the cache fresh."""
    files = defaultdict(list)
    for path in sorted(folder.glob("*")):
        if match := _FRAME_FILE.fullmatch(path.name) or _LABEL_FILE.fullmatch(path.name):
            files[match[1]].append(path.name)
    return files
