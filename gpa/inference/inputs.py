"""A photo and its pose, from whatever the user has: files, PIL images, arrays, or a photo alone."""

import logging
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from gpa.data.canvas import Size
from gpa.data.images import as_rgb, read_image
from gpa.data.poses.files import choose_person, pose_from_array, read_pose
from gpa.data.poses.orders import Order
from gpa.data.poses.pose import JOINTS, Pose
from gpa.downloads import MissingWeights
from gpa.errors import UserError
from gpa.inference.detector import Detector

ImageLike = str | PathLike[str] | Image.Image | np.ndarray
PoseLike = str | PathLike[str] | ArrayLike
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Person:
    image: Image.Image
    pose: Pose
    name: str  # for messages


def as_image(image: ImageLike, name: str) -> Image.Image:
    if isinstance(image, str | PathLike):
        return read_image(Path(image).expanduser())
    if isinstance(image, np.ndarray):
        if image.dtype != np.uint8 or image.shape[2:] not in ((), (3,), (4,)) or image.ndim < 2 or not image.size:
            raise UserError(
                f"{name} is a {image.dtype} array {image.shape}. Give uint8 (H, W), (H, W, 3) or (H, W, 4)."
            )
        image = Image.fromarray(image)
    if not isinstance(image, Image.Image):
        raise UserError(f"{name} is a {type(image).__name__}. Give a path, a PIL image or an array.")
    return as_rgb(image)


def as_pose(pose: PoseLike, size: Size, name: str, order: Order = "auto") -> Pose:
    """A checked pose from a file or an array. `size` is that of the photo which it belongs to or is drawn on."""
    if isinstance(pose, str | PathLike):
        name, pose = str(pose), read_pose(Path(pose).expanduser(), size=size, order=order)
    else:
        pose = pose_from_array(pose, size, name)
    if np.count_nonzero(pose[:, 2]) < 2:
        raise UserError(f"{name}: it shows no person: fewer than two of the {len(JOINTS)} joints. Give another pose.")
    return pose


def as_person(image: ImageLike, pose: PoseLike | None, name: str, detector: Detector, order: Order = "auto") -> Person:
    """A photo with its pose. Without one given, its own keypoint file is used, or else the detector."""
    photo = as_image(image, name)
    if isinstance(image, str | PathLike):
        name = str(image)
        if pose is None and (pose := keypoints_beside(Path(image))):
            _log.info("Using the keypoints in %s.", pose)
    if pose is None:
        try:
            pose, doubts = choose_person(detector.find(photo, name))
        except MissingWeights as error:
            raise MissingWeights(f"{name}: {error}") from error
        for doubt in doubts:
            _log.warning("warning: %s: %s", name, doubt)
    joints = as_pose(pose, photo.size, f"the pose of {name}", order)
    points = joints[joints[:, 2] > 0, :2]
    if ((points >= -1) & (points <= photo.size)).all(1).mean() < 0.5:
        raise UserError(
            f"{name}: most of its keypoints lie outside its {photo.width} × {photo.height} px. "
            "Give the keypoints of this photo, at this size."
        )
    return Person(photo, joints, name)


def keypoints_beside(photo: Path) -> Path | None:
    """A photo's keypoint file, in its folder or in a sibling folder with a usual name."""
    folders = [photo.parent, *(photo.absolute().parent.parent / name for name in ("keypoints", "pose", "poses"))]
    candidates = (folder / f"{photo.stem}{ending}" for folder in folders for ending in ("_keypoints.json", ".json"))
    return next((path for path in candidates if path.is_file()), None)
