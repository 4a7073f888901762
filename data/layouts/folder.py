"""A plain folder of photos with keypoint files, beside them or in a sibling folder. A subfolder is an outfit."""

import re
import unicodedata
from collections import Counter, defaultdict
from functools import cached_property, partial
from pathlib import Path

from gpa.data.canvas import AS_IT_IS
from gpa.data.files import list_inputs, read_bytes, read_text
from gpa.data.images import is_image_name
from gpa.data.layouts.benchmarks import text_points
from gpa.data.layouts.listed import frame_of
from gpa.data.layouts.reading import Reading, ReadOptions
from gpa.data.photos import FilePhoto, Photo
from gpa.data.poses.files import KeypointFile, is_keypoint_name
from gpa.data.poses.frames import KeypointFrame
from gpa.data.poses.pose import Order, Pose, make_pose
from gpa.data.problems import Problem
from gpa.data.sampling import spread
from gpa.data.splits import SPLIT_FOLDERS, TEST_PAIRS, Group, GroupedSplit, choose_outfits, count_for_test
from gpa.errors import UserError

TEST_SHARE = 0.1
_PHOTO_FOLDERS = ("image", "images", "img", "imgs", "photo", "photos")
_POSE_NAME = re.compile(
    r"(.+?)(?:\.(?:jpe?g|png|webp|heic|avif))?(?:[_.-](?:keypoints|pose|openpose|candidate))?\.(json|txt|npy)"
)
_MOST_LISTS = 20  # files that describe many photos
Parts = tuple[str, ...]
Listed = tuple[KeypointFile, str]


class FolderPhoto(FilePhoto):
    """A photo with its `keypoints`: a file of its own, or an entry in one that describes many."""

    def __init__(
        self, root: Path, name: str, outfit: str, keypoints: Path | Listed, frame: KeypointFrame, order: Order
    ) -> None:
        super().__init__(root / name, outfit, frame.framing)
        self.pose_path = keypoints if isinstance(keypoints, Path) else keypoints[0].path
        self._name, self._entry, self._frame, self._order = name, keypoints, frame, order

    @cached_property
    def _chosen(self) -> tuple[Pose, list[str]]:
        file, image = (KeypointFile.read(self._entry), None) if isinstance(self._entry, Path) else self._entry
        if len(file.images) > 1 and not (image := image or file.find(self.path.name)):
            raise UserError(f"{file.path}: it describes {len(file.images)} images. Keep only that of {self.path.name}.")
        return file.one_pose(image, self.size, self._order, own=True)

    @property
    def pose(self) -> Pose:
        pose = self._chosen[0]
        return make_pose(self._frame.to_file(pose[:, :2], self.size), pose[:, 2])

    @property
    def doubts(self) -> list[str]:
        return self._chosen[1]

    @property
    def stem(self) -> str:
        return self._name.rpartition(".")[0].replace("/", "-")


def read(root: Path, split: str, options: ReadOptions, height: int | None) -> Reading | None:
    files = list_inputs(root)
    images = [name for name in files if is_image_name(name)]
    problems: list[Problem] = []
    matches = _match(root, images, files, problems)
    listed = {} if matches else _listed(root, images, files, problems)
    matches = matches or {image: file.path.relative_to(root).as_posix() for image, (file, _) in listed.items()}
    if not matches:
        if any(name.lower().endswith((".mp4", ".avi", ".mov")) for name in files):
            raise UserError(f"{root}: it holds videos. Make a dataset of them with `gpa data import-video`.")
        return None

    frame, first = KeypointFrame("pixels", AS_IT_IS), next(iter(matches.values()))
    # JSON is in its photo's pixels. Text poses are mostly NTED's, which are not.
    if options.frame != "auto" or options.bars is True or (first.lower().endswith(".txt") and _is_rows(root / first)):
        sample = [(root / image, partial(text_points, root, matches[image])) for image in spread(list(matches), 400)]
        frame = frame_of(root, sample, False, options, problems)

    groups: dict[tuple[str, str], list[Photo]] = defaultdict(list)
    served = defaultdict(set)
    for image, pose in matches.items():
        served[_parts(pose)[0]].add(_parts(image)[0])
    for image, pose in matches.items():
        named, outfit = _split_and_outfit(image, image if listed else pose, len(served[_parts(pose)[0]]) > 1)
        photo = FolderPhoto(root, image, outfit, listed.get(image, root / pose), frame, options.order)
        groups[named, outfit].append(photo)
    layout, splits, tested = "photos with keypoint files", {named for named, _ in groups}, None
    if not any(splits):
        tested = _test_outfits(root, {outfit for _, outfit in groups}, options.test_outfits)
        layout += f", {len(tested)} of {len(groups)} outfits set aside for the test"
    if "val" in splits and "test" in splits:
        message = "its validation folder is not used: validation outfits are held out of the training split."
        problems.append(Problem("warning", "images left out", root, None, message))
    elif "val" in splits and split == "test":
        split, layout = "val", f"{layout}, with the validation folder as the test split"
    chosen = [
        Group(outfit, photos)
        for (named, outfit), photos in groups.items()
        if (named or ("test" if outfit in (tested or ()) else "train")) == split
    ]
    grouped = GroupedSplit(chosen, TEST_PAIRS if split == "test" else None)
    return Reading(layout, str(frame), grouped, problems, None if tested is None else tuple(sorted(tested)))


def _test_outfits(root: Path, outfits: set[str], stored: tuple[str, ...] | None) -> set[str]:
    """The outfits of the test split: those that a run stored, or else a fixed share."""
    if stored is None:
        return choose_outfits(outfits, count_for_test(len(outfits), TEST_SHARE))
    if absent := sorted(set(stored) - outfits):
        raise UserError(
            f"data.test_outfits: {root} has no outfit {absent[0]}. Restore it under that name, or pass "
            "data.test_outfits=null to set outfits aside anew."
        )
    return set(stored)


def _match(root: Path, images: list[str], files: list[str], problems: list[Problem]) -> dict[str, str]:
    """Each photo's keypoint file. Files are filed under their folder with each one part blanked, to find siblings."""
    beside: dict[tuple[Parts, str], str] = {}
    stems = {_parts(image)[1].rpartition(".")[0] for image in images}  # MMPose puts results_ before them
    for name in sorted(files, key=lambda name: not name.lower().endswith(".json")):  # a .txt may be a caption
        folder, base = _parts(name)
        if is_keypoint_name(name) and (match := _POSE_NAME.fullmatch(base)):
            stem = match[1].removeprefix("results_") if match[2] == "json" and match[1] not in stems else match[1]
            beside.setdefault((folder, stem), name)
    places = {image: (folder, base.rpartition(".")[0]) for image in images for folder, base in [_parts(image)]}
    # Skeletons that OpenPose drew beside its files are no photos, and masks or garments are not in the photos' folder.
    if any(set(folder) & set(_PHOTO_FOLDERS) for folder, _ in places.values()):
        places = {image: place for image, place in places.items() if set(place[0]) & set(_PHOTO_FOLDERS)}
    taken, nearby = set(places.values()), defaultdict(list)
    for (folder, stem), name in beside.items():
        if (folder, stem) not in taken:
            for pattern in _patterns(folder):
                nearby[pattern, stem].append(name)

    # One flat folder of keypoints can serve photos at any depth, if their names are unique.
    photos_named, anywhere = Counter(stem for _, stem in places.values()), defaultdict(set)
    for (_, stem), name in beside.items():
        anywhere[stem].add(name)

    claims: dict[str, list[str]] = defaultdict(list)
    for image, (folder, stem) in places.items():
        found = {name for pattern in _patterns(folder) for name in nearby.get((pattern, stem), ())}
        found |= {beside[folder, stem]} if (folder, stem) in beside else set()
        if (folder, stem) in beside and (beside[folder, stem].lower().endswith(".json") or len(found) == 1):
            found = {beside[folder, stem]}
        found = found or (anywhere[stem] if photos_named[stem] == 1 else set())
        choices = sorted(name for name in found if name.lower().endswith(".json")) or sorted(found)
        if len(choices) == 1:
            claims[choices[0]].append(image)
        elif choices:
            message = f"its keypoints could be {choices[0]} or {choices[1]}. Move one of them away."
            problems.append(Problem("error", "bad name", root / image, None, message))
        else:
            message = f"it has no keypoint file such as {Path(image).stem}_keypoints.json, and is left out."
            problems.append(Problem("warning", "missing pose", root / image, None, message))
    for pose, owners in claims.items():
        if len(owners) > 1:
            message = f"it could belong to {owners[0]} or {owners[1]}. Give each photo its own name and keypoint file."
            problems.append(Problem("error", "bad name", root / pose, None, message))
    if claims and (others := len(images) - len(places)):
        message = f"{others:,} images outside the photos' folder are left out."
        problems.append(Problem("warning", "images left out", root, None, message))
    return {owners[0]: pose for pose, owners in claims.items() if len(owners) == 1}


def _listed(root: Path, images: list[str], files: list[str], problems: list[Problem]) -> dict[str, Listed]:
    """Each photo's entry in a JSON file that describes many by name, as COCO's and AlphaPose's do."""
    paths = [root / name for name in files if name.lower().endswith(".json")]
    if not images or len(paths) > _MOST_LISTS:
        return {}
    lists = [KeypointFile.read(path) for path in paths if re.search(rb"keypoints|joints", read_bytes(path))]
    namesakes, found = Counter(_parts(image)[1] for image in images), {}
    problems.clear()  # that no photo has a file of its own
    for image in images:
        folder, base = _parts(image)
        tails = ["/".join(image.split("/")[start:]) for start in range(len(folder))]
        entries = [(file, tail) for file in lists for tail in tails if tail in file.images]
        entries = entries or [(file, name) for file in lists if (name := file.find(Path(image).name))]
        if len(entries) == 1 and (namesakes[base] == 1 or "/" in entries[0][1]):
            found[image] = entries[0]
        elif entries:
            message = f"several photos or entries in {entries[0][0].path.name} have its name. Give each its own."
            problems.append(Problem("error", "bad name", root / image, None, message))
        else:
            message = "no keypoint file names it, so it is left out."
            problems.append(Problem("warning", "missing pose", root / image, None, message))
    return found


def _is_rows(path: Path) -> bool:
    """Whether a text file has a row for each joint. Labels and candidates are in their photo's own frame."""
    return not path.name.endswith("_candidate.txt") and len(read_text(path).strip().partition("\n")[0].split()) < 18


def _parts(name: str) -> tuple[Parts, str]:
    *folder, base = unicodedata.normalize("NFC", name).casefold().split("/")
    return tuple(folder), base


def _patterns(folder: Parts) -> set[Parts]:
    """Two folders share a pattern if one part is changed, added or taken away."""
    blanked = {(*folder[:i], "", *folder[i + 1 :]) for i in range(len(folder))}
    return blanked | {(*folder[:i], "", *folder[i:]) for i in range(len(folder) + 1)}


def _split_and_outfit(image: str, pose: str, several: bool) -> tuple[str, str]:
    """The split that a folder names, if any, and the outfit. A photo outside any outfit's folder is its own outfit.

    `several` says that the keypoints' folder serves several folders of photos.
    """
    folder, pose_folder = _parts(image)[0], _parts(pose)[0]
    split = next((SPLIT_FOLDERS[part] for part in folder if part in SPLIT_FOLDERS), "")
    outfit = [part for part in folder if part not in (*SPLIT_FOLDERS, *_PHOTO_FOLDERS)]
    if not set(folder) & set(_PHOTO_FOLDERS) and len(folder) == len(pose_folder) and not several:
        # The part that differs from the keypoints' folder holds all the photos.
        outfit = [part for part in outfit if part in pose_folder]
    return split, "/".join(outfit) or image
