"""What the page asks for. The server remembers nothing: the page keeps the photo, and sends it with each request.

The page's poses have a place for every joint, missing ones too, so that they can be picked up.
"""

import base64
import io
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from PIL import Image
from pydantic import BaseModel, Field

from gpa.data.canvas import Placement, Size
from gpa.data.figures import figure_split
from gpa.data.files import decode_text
from gpa.data.images import read_image
from gpa.data.poses.files import choose_person, parse_people
from gpa.data.poses.pose import JOINTS, LIMBS, Pose, make_pose
from gpa.downloads import MissingWeights
from gpa.errors import UserError
from gpa.inference.explaining import choose_level, draw_and_record
from gpa.inference.framing import Move, as_in_training, onto
from gpa.inference.inputs import as_person, as_pose
from gpa.inference.model import Model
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
    """A request to draw. `source_pose` is in the photo's pixels; `target_pose` and `at` are on the canvas."""

    image: Annotated[str, Field(max_length=MAX_UPLOAD)]
    source_pose: Joints
    target_pose: Joints
    at: tuple[Number, Number] | None = None
    level: int | None = None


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
            "poses": [_complete(pose) for pose in model.habits.examples],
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
            return self._photo(image, choose_person(people)[0], original)
        scale = min(image.height, image.width / 0.4)
        pose = Move(scale, np.subtract(image.size, scale) / 2)(_STANDING)
        return self._photo(image, pose, original) | {
            "note": f"{note} Drag the joints onto the person, or load keypoints."
        }

    def pose(self, content: bytes, original: Size | None) -> dict[str, Any]:
        """A keypoint file, for a photo that had the size `original` or else as a target."""
        name = Path("The keypoint file")
        if len(content) > _MAX_POSE_BYTES:
            raise UserError(f"{name} is larger than {_MAX_POSE_BYTES // 10**6} MB. Give one image's keypoints.")
        people = parse_people(decode_text(content, name), name, original or self.model.size)
        pose = as_pose(choose_person(next(iter(people.values()), []))[0], self.model.size, str(name))
        if original:
            zoom = min(1, _WORKING_SIDE / max(original))
            return {"pose": _complete(Move(zoom, np.full(2, (zoom - 1) / 2))(pose))}
        return {"pose": _complete(as_in_training(pose[None], self.model.habits, self.model.size)(pose))}

    def draw(self, drawing: Drawing) -> dict[str, Any]:
        try:
            content = base64.b64decode(drawing.image.partition(",")[2])
        except ValueError:
            raise UserError("The photo is not a data URL. Load it again.") from None
        model, image = self.model, read_image(Path("The photo"), content=content)
        sources = model.encode([as_person(image, drawing.source_pose, "The source", model.detector)], "auto")
        canvas, levels = draw_and_record(model, sources, as_pose(drawing.target_pose, model.size, "The target"))
        placement = sources.placements[0]
        links = choose_level(levels, drawing.level).links(drawing.at) if drawing.at else []
        return {
            "image": _address(canvas.crop(model.picture), **marks("PNG")),
            "sourcePose": _complete(placement.pose(sources.people[0].pose)),
            "links": [[*_in_photo(placement, link.x, link.y), link.weight] for link in links],
        }

    def _photo(self, image: Image.Image, pose: Pose, original: Size | None = None) -> dict[str, Any]:
        address = _address(image, format="JPEG", quality=96, subsampling=0)
        return {"image": address, "size": image.size, "original": original or image.size, "pose": _complete(pose)}


def _complete(pose: Pose) -> list[list[float]]:
    """A pose for the page. Missing joints keep confidence 0, and get their places in a standing figure."""
    points = np.where(pose[:, 2:] > 0, pose[:, :2], onto(_STANDING[None], pose[None])(_STANDING)[:, :2])
    return np.column_stack([points, pose[:, 2] > 0]).astype(float).round(2).tolist()


def _in_photo(placement: Placement, x: float, y: float) -> list[float]:
    return placement.back().pose(make_pose((x, y)))[0, :2].tolist()


def _address(image: Image.Image, **options: Any) -> str:
    Image.fromarray(np.asarray(image)).save(file := io.BytesIO(), **options)  # without the upload's own metadata
    return f"data:image/{options['format'].lower()};base64,{base64.b64encode(file.getvalue()).decode()}"
