"""A photo and its pose, from whatever the user has: files, PIL images, arrays, or a photo alone."""

import logging
import textwrap
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image
from scipy.ndimage import map_coordinates, morphological_gradient

from gpa.data.canvas import Size
from gpa.data.images import as_rgb, as_saved, is_image_name, opened, read_image
from gpa.data.maps import Bands, Map
from gpa.data.poses.files import KeypointFile, choose_person, pose_from_array, with_warnings
from gpa.data.poses.pose import IMPLAUSIBLE, JOINTS, Order, Pose, looks_scrambled, misfit, share_outside
from gpa.downloads import MissingWeights
from gpa.errors import UserError
from gpa.inference.detector import Detector

ImageLike = str | PathLike[str] | Image.Image | np.ndarray
PoseLike = str | PathLike[str] | ArrayLike
_MASK_SIDE = 1024
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Person:
    image: Image.Image
    pose: Pose
    name: str  # for messages
    mask: np.ndarray | None = None  # from 0 to 1 over the whole image, at any size
    mask_is_given: bool = False  # by the user, and not by the detector
    others: Sequence[Pose] = ()  # the other people in the photo
    saved: Image.Image | None = None  # the photo with its own colour profile, transparency and credit


def as_image(image: ImageLike, name: str) -> Image.Image:
    if isinstance(image, str | PathLike):
        return read_image(Path(image).expanduser(), saved=True)
    if isinstance(image, np.ndarray):
        if image.dtype != np.uint8 or image.shape[2:] not in ((), (3,), (4,)) or image.ndim < 2 or not image.size:
            raise UserError(
                f"{name} is a {image.dtype} array {image.shape}. Give uint8 (H, W), (H, W, 3) or (H, W, 4)."
            )
        image = Image.fromarray(image)
    if not isinstance(image, Image.Image):
        raise UserError(f"{name} is a {type(image).__name__}. Give a path, a PIL image or an array.")
    return as_saved(image)


def as_map(kind: Map, image: ImageLike, size: Size, name: str) -> Bands:
    """The checked map of a photo of this `size`."""
    if isinstance(image, str | PathLike):
        return kind.read(Path(image).expanduser(), size, image)
    if isinstance(image, np.ndarray) and image.ndim == 2:
        image = Image.fromarray(image.astype(np.int32) if image.dtype.kind == "i" else image)
    return kind.read(image if isinstance(image, Image.Image) else as_image(image, name), size, name)


def with_mask(person: Person, mask: ImageLike) -> Person:
    """Whoever in the person's photo is on the mask: white on black, a parser's labels, or a cut-out's opaque part."""
    name, size = str(mask) if isinstance(mask, str | PathLike) else "mask", person.image.size
    with opened(Path(mask).expanduser()) if isinstance(mask, str | PathLike) else nullcontext(mask) as file:
        if isinstance(file, Image.Image) and file.mode.startswith("I") and np.asarray(file).max() < 256:  # labels
            mask = np.asarray(file, int)
    if isinstance(mask, np.ndarray) and (mask.dtype.kind in "bi" or mask.dtype == np.uint16):
        mask = (mask > 0).astype(np.uint8)
    image = as_image(mask, name)
    if image.mode == "RGBA" and image.getchannel("A").getextrema()[0] == 0:
        image = image.getchannel("A")
    if abs(image.width * size[1] / (image.height * size[0]) - 1) > 0.02:
        raise UserError(
            f"{name}: it has {image.width} × {image.height} px, and its photo {size[0]} × {size[1]}. "
            "Give that photo's mask."
        )
    image.thumbnail((_MASK_SIDE, _MASK_SIDE), Image.Resampling.NEAREST)
    values = np.atleast_3d(np.asarray(image))[..., :3].max(2)
    # A label fills an area, unlike the greys of a soft edge or of a JPEG's noise.
    flat = values[(values > 0) & (morphological_gradient(values, 5) == 0)]
    white = values > min(np.flatnonzero(np.bincount(flat) > 0.005 * len(flat)), default=values.max()) / 2
    people, zoom = [person.pose, *person.others], image.width / size[0]
    shares = [map_coordinates(white, zoom * x[x[:, 2] > 0, 1::-1].T, order=0, mode="nearest").mean() for x in people]
    if max(shares) < 0.4 or np.concatenate([*white[[0, -1]], *white.T[[0, -1]]]).mean() > 0.8:
        raise UserError(
            f"{name}: it is black where the keypoints of {person.name} lie, or its background is not black. If it is "
            "inverted or coloured, make the person white on black; if it shows someone else, give their keypoints."
        )
    if chosen := int(np.argmax(shares)):
        _log.info("%s shows another than the most prominent, who is used instead.", name)
    return replace(person, pose=people.pop(chosen), mask=white.astype(np.float32), mask_is_given=True, others=people)


def as_pose(
    pose: PoseLike | KeypointFile, size: Size, name: str, order: Order = "auto", photo: str | None = None
) -> Pose:
    """A checked pose from a file or an array. `size` is that of its own `photo`, or of one that it is drawn on."""
    if isinstance(pose, str | PathLike):
        name, pose = str(pose), KeypointFile.read(Path(pose).expanduser())
    return with_warnings(name, *checked_pose(pose, size, name, order, photo))


def checked_pose(
    pose: ArrayLike | KeypointFile, size: Size, name: str, order: Order = "auto", photo: str | None = None
) -> tuple[Pose, list[str]]:
    """What `as_pose` returns, and what the user should be told about it."""
    if isinstance(pose, KeypointFile):
        pose, doubts = pose.one_pose(photo and _entry_for(photo, pose), size, order, own=bool(photo))
    else:
        pose = pose_from_array(pose, size, name, order)
        doubts = [IMPLAUSIBLE] * looks_scrambled(pose)
    if np.count_nonzero(pose[:, 2]) < 2:
        raise UserError(f"{name}: it shows no person: fewer than two of the {len(JOINTS)} joints. Give another pose.")
    if photo and share_outside(pose, size) > 0.5:
        raise UserError(
            f"{name}: for {photo}, most of these keypoints lie outside its {size[0]} × {size[1]} px. Give the "
            "keypoints of this photo, at this size."
        )
    if photo and (doubt := misfit(pose, size)):
        doubts.append(f"in {photo}, {doubt} If the photo was resized, detect its keypoints again.")
    return pose, doubts


def _entry_for(photo: str, file: KeypointFile) -> str | None:
    """The photo's name in a keypoint file. The one image that a file describes may be this photo under an old name."""
    if found := file.find(photo):
        return found
    beside = (folder / Path(name).name for name in file.images for folder in (Path(photo).parent, file.path.parent))
    on_disk = is_image_name(photo) and file.path.is_file()  # an upload has no neighbours
    if len(file.images) > 1 or (on_disk and any(is_image_name(x.name) and x.is_file() for x in beside)):
        names = textwrap.shorten(", ".join(file.images), 120, placeholder=" …")
        raise UserError(
            f"{file.path}: it has the keypoints of {names} and none of {photo}. Give that photo's own, or give the "
            "photo the name that it has in this file."
        )
    return None


def as_person(image: ImageLike, pose: PoseLike | None, name: str, detector: Detector, order: Order = "auto") -> Person:
    """A photo with its pose. Without one given, its own keypoint file is used, or else the detector."""
    saved, people = as_image(image, name), []
    photo = as_rgb(saved) if saved.mode == "RGBA" or "icc_profile" in saved.info else saved
    if isinstance(image, str | PathLike):
        name = str(image)
        if pose is None and (pose := keypoints_beside(Path(image))):
            _log.info("Using the keypoints in %s.", pose)
    if pose is None:
        try:
            own = with_warnings(name, *choose_person(people := detector.find(photo, name)))
        except MissingWeights as error:
            raise MissingWeights(f"{name}: {error}") from error
    elif isinstance(pose, str | PathLike):
        own = as_pose(file := KeypointFile.read(Path(pose).expanduser()), photo.size, str(pose), order, name)
        people = file.people(_entry_for(name, file) or next(iter(file.images)), photo.size, order, own=True)
    else:
        own = as_pose(pose, photo.size, f"the pose of {name}", order, name)
    return Person(photo, own, name, others=[x for x in people if (x != own).any()], saved=saved)


def keypoints_beside(photo: Path) -> Path | None:
    """A photo's keypoint file, in its folder or in a sibling folder with a usual name."""
    folders = [photo.parent, *(photo.absolute().parent.parent / name for name in ("keypoints", "pose", "poses"))]
    candidates = (
        folder / f"{photo.stem}{ending}"
        for folder in folders
        for ending in ("_keypoints.json", ".json", "_candidate.txt", ".npy")
    )
    return next((path for path in candidates if path.is_file()), None)
