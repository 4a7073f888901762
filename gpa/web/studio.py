"""What the page asks for. The server remembers nothing: the page keeps the photo, and sends it with each request.

The page's poses have a place for every joint, missing ones too, so that they can be picked up.
"""

import base64
import io
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from PIL import Image
from pydantic import BaseModel, Field

from gpa.data.canvas import Placement, Size
from gpa.data.figures import figure_split
from gpa.data.images import read_image
from gpa.data.poses.files import KeypointFile, choose_person
from gpa.data.poses.pose import JOINTS, LIMBS, Pose, make_pose
from gpa.downloads import MissingWeights
from gpa.errors import UserError
from gpa.inference.explaining import choose_level, draw_and_record
from gpa.inference.framing import Move, as_in_training, onto
from gpa.inference.inputs import Person, checked_pose
from gpa.inference.model import Model, Targets
from gpa.marking import marks
from gpa.web.guards import MAX_UPLOAD

_WORKING_SIDE = 1024
_MAX_POSE_BYTES = 5_000_000
# A figure that stands and faces the viewer, in a square of side 1.
_STANDING = make_pose(
    [
        (0.5, 0.12), (0.5, 0.22), (0.41, 0.23), (0.37, 0.37), (0.35, 0.5), (0.59, 0.23), (0.63, 0.37), (0.65, 0.5),
        (0.45, 0.52), (0.44, 0.72), (0.44, 0.91), (0.55, 0.52), (0.56, 0.72), (0.56, 0.91),
        (0.475, 0.095), (0.525, 0.095), (0.445, 0.115), (0.555, 0.115),
    ]
)  # fmt: skip
Number = Annotated[float, Field(ge=-1e5, le=1e5)]
Joints = Annotated[list[tuple[Number, Number, Number]], Field(min_length=len(JOINTS), max_length=len(JOINTS))]


class Drawing(BaseModel):
    """A request to draw. `source_pose` is in the photo, `target_pose` on the canvas, and `at` in the result."""

    image: Annotated[str, Field(max_length=MAX_UPLOAD)]
    source_pose: Joints
    target_pose: Joints
    at: tuple[Number, Number] | None = None
    level: int | None = None
    frame: Literal["auto", "photo"] = "auto"
    whole: bool = False  # the image is the upload itself, and the source pose is still in its working copy's pixels


class Studio:
    def __init__(self, model: Model) -> None:
        self.model = model

    def start(self) -> dict[str, Any]:
        model, height = self.model, self.model.size[1]
        side = round(384 * (model.picture[2] - model.picture[0]) / height), 384
        figures = figure_split("test", side).photos[:12:2]
        return {
            "canvas": model.size,
            "picture": model.picture,
            "joints": JOINTS,
            "limbs": LIMBS,
            "levels": list(model.generator.attention_layers()),
            "figures": [self._photo(figure.image(), figure.pose) for figure in figures],
            "poses": [_complete(pose) for pose in model.framing.examples],
            "maxUpload": MAX_UPLOAD,
        }

    def photo(self, content: bytes) -> dict[str, Any]:
        """An upload made upright and small, with the detector's skeleton or one to place by hand."""
        image = read_image(Path("The upload"), content=content)
        original = image.size
        image.thumbnail((_WORKING_SIDE, _WORKING_SIDE))
        people, note = [], "No person was found."
        try:
            people = self.model.detector.people(image)
        except MissingWeights:
            note = "The detector's weights are not available."
        if people:
            pose, doubts = choose_person(people)
            return self._photo(image, pose, original) | {"note": _note("The photo", doubts)}
        scale = min(image.height, image.width / 0.4)
        pose = Move(scale, np.subtract(image.size, scale) / 2)(_STANDING)
        note += " Drag the joints onto the person, or load keypoints."
        return self._photo(image, pose, original) | {"note": note}

    def pose(self, content: bytes, original: Size | None, photo: str | None = None) -> dict[str, Any]:
        """A keypoint file, for a `photo` that had the size `original`, or else as a target."""
        name, model = "The keypoint file", self.model
        if len(content) > _MAX_POSE_BYTES:
            raise UserError(f"{name} is larger than {_MAX_POSE_BYTES // 10**6} MB. Give one image's keypoints.")
        file, corner = KeypointFile.read(Path(name), content), model.picture[:2]
        picture = model.picture[2] - corner[0], model.picture[3] - corner[1]
        pose, doubts = checked_pose(file, original or picture, name, photo=(photo or "the photo") if original else None)
        if original:
            pose = _zoomed(pose, min(1, _WORKING_SIDE / max(original)))
        elif {x.canvas for entries in file.images.values() for x in entries} == {picture}:  # as the page saves it
            pose = Move(1, np.array(corner))(pose)
        else:
            pose = as_in_training(pose[None], model.framing, model.size)(pose)
        return {"pose": _complete(pose), "note": _note(name, doubts)}

    def draw(self, drawing: Drawing) -> dict[str, Any]:
        try:
            content = base64.b64decode(drawing.image.partition(",")[2])
        except ValueError:
            raise UserError("The photo is not a data URL. Load it again.") from None
        model, image, in_photo = self.model, read_image(Path("The photo"), content=content), drawing.frame == "photo"
        joints = _zoomed(np.array(drawing.source_pose), max(1, max(image.size) / _WORKING_SIDE) if drawing.whole else 1)
        source_pose, _ = checked_pose(joints, image.size, "The photo's skeleton", photo="The photo")
        pose, _ = checked_pose(drawing.target_pose, model.size, "The new pose")
        sources = model.encode([Person(image, source_pose, "The photo")], drawing.frame)
        placement = sources.placements[0]
        targets = Targets(pose[None], Placement(model.size, model.picture, model.size, model.picture))
        if in_photo:
            targets = model.place(sources, placement.back().pose(pose)[None], fit=True)
        result, links = model.render(sources, targets, targets.poses[0]), []
        if drawing.at:
            level = choose_level(draw_and_record(model, sources, targets.poses[0])[1], drawing.level)
            links = level.links(targets.result.back().points(drawing.at).tolist())
        picture, kind = (result, "JPEG") if in_photo else (result.crop(model.picture), "PNG")
        return {
            "image": _address(picture, **marks(kind)),
            "box": (0, 0, *image.size) if in_photo else model.picture,
            "sourcePose": _complete(placement.pose(source_pose)),
            "links": [[*placement.back().points((link.x, link.y)).tolist(), link.weight] for link in links],
        }

    def _photo(self, image: Image.Image, pose: Pose, original: Size | None = None) -> dict[str, Any]:
        address = _address(image, format="JPEG", quality=96, subsampling=0)
        return {"image": address, "size": image.size, "original": original or image.size, "pose": _complete(pose)}


def _complete(pose: Pose) -> list[list[float]]:
    """A pose for the page. Missing joints keep confidence 0, and get their places in a standing figure."""
    points = np.where(pose[:, 2:] > 0, pose[:, :2], onto(_STANDING[None], pose[None])(_STANDING)[:, :2])
    return np.column_stack([points, pose[:, 2] > 0]).astype(float).round(2).tolist()


def _note(subject: str, doubts: list[str]) -> str | None:
    return f"{subject}: {' '.join(doubts)}" if doubts else None


def _zoomed(pose: np.ndarray, zoom: float) -> Pose:
    return Move(zoom, np.full(2, (zoom - 1) / 2))(pose)


def _address(image: Image.Image, **options: Any) -> str:
    Image.fromarray(np.asarray(image)).save(file := io.BytesIO(), **options)  # without the upload's own metadata
    return f"data:image/{options['format'].lower()};base64,{base64.b64encode(file.getvalue()).decode()}"
