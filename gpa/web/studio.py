"""What the page asks for. The server remembers nothing: the page keeps the photos, and sends them with each request.

The page's poses are in the pixels of their photo at its own size, and the new pose is in those of the source, as with
`gpa morph --no-fit`. They have a place for every joint, missing ones too, so that they can be picked up.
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
from gpa.data.images import as_rgb, read_image
from gpa.data.poses.files import KeypointFile, choose_person, with_warnings
from gpa.data.poses.pose import JOINTS, LIMBS, Pose, make_pose
from gpa.downloads import MissingWeights
from gpa.errors import UserError
from gpa.inference.explaining import choose_level, draw_and_record
from gpa.inference.framing import Move, onto
from gpa.inference.garments import Garment
from gpa.inference.inputs import Person, checked_pose
from gpa.inference.model import Model, Sources
from gpa.marking import marks
from gpa.web.guards import MAX_UPLOAD

UPLOAD = "The upload"  # in messages, where the page puts the file's name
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
Number = Annotated[float, Field(ge=-1e6, le=1e6)]
Side = Annotated[int, Field(gt=0, le=1_000_000)]
Joints = Annotated[list[tuple[Number, Number, Number]], Field(min_length=len(JOINTS), max_length=len(JOINTS))]


class Photo(BaseModel):
    """A photo of this `size`. `image` is a data URL of its file, or of a smaller working copy."""

    image: str
    size: tuple[Side, Side]
    pose: Joints

    def person(self, name: str) -> Person:
        try:
            content = base64.b64decode(self.image.partition(",")[2])
        except ValueError:
            raise UserError(f"{name} is not a data URL. Load it again.") from None
        image = read_image(Path(name), content=content, saved=True)
        pose, _ = checked_pose(self.pose, self.size, f"{name}'s skeleton", photo=name)
        return Person(as_rgb(image), self.onto(image).pose(pose), name, saved=image)

    def onto(self, image: Image.Image) -> Placement:
        return Placement(self.size, (0, 0, *self.size), image.size, (0, 0, *image.size))


class Drawing(BaseModel):
    """A request to draw. `target` and `at`, the point whose attention is shown, are in the source's pixels."""

    source: Photo
    target: Joints
    garments: dict[Garment, Photo] = {}
    frame: Literal["auto", "photo"] = "auto"
    format: Literal["JPEG", "PNG"] = "PNG"
    at: tuple[Number, Number] | None = None
    level: int | None = None


class Studio:
    def __init__(self, model: Model) -> None:
        self.model = model

    def start(self) -> dict[str, Any]:
        left, top, right, bottom = self.model.picture
        figures = figure_split("test", (round(384 * (right - left) / (bottom - top)), 384)).photos
        return {
            "joints": JOINTS,
            "limbs": LIMBS,
            "levels": list(self.model.generator.attention_layers()),
            "figures": [_photo(figure.image(), figure.pose, [figure.pose]) for figure in figures[:12:2]],
            "poses": [_complete(pose) for pose in self.model.framing.examples],
            "sparePoses": [_complete(figure.pose) for figure in figures[:48]],
            "maxUpload": MAX_UPLOAD,
        }

    def photo(self, content: bytes) -> dict[str, Any]:
        """An upload's working copy, with the detector's skeleton or one to place by hand."""
        image = read_image(Path(UPLOAD), content=content, saved=True)
        try:
            people, lack = self.model.detector.people(as_rgb(image)), "no person was found in it."
        except MissingWeights:
            people, lack = [], "the detector's weights are not available."
        if people:
            return _photo(image, with_warnings(UPLOAD, *choose_person(people)), people)
        scale = min(image.height, image.width / 0.4)
        return _photo(image, Move(scale, np.subtract(image.size, scale) / 2)(_STANDING), []) | {"lack": lack}

    def pose(self, content: bytes, size: Size, photo: str | None) -> dict[str, Any]:
        """A keypoint file: of the `photo` of that name and size, or else a target to draw on one of that size."""
        if len(content) > _MAX_POSE_BYTES:
            raise UserError(f"{UPLOAD} is larger than {_MAX_POSE_BYTES // 10**6} MB. Give one image's keypoints.")
        file = KeypointFile.read(Path(UPLOAD), content)
        return {"pose": _complete(with_warnings(UPLOAD, *checked_pose(file, size, UPLOAD, photo=photo)))}

    def fit(self, drawing: Drawing) -> dict[str, Any]:
        """The target where `gpa morph --fit` puts it."""
        sources, pose, zoom = self._encode(drawing)
        targets = self.model.place(sources, pose[None], fit=True)
        off_canvas = targets.result if drawing.frame == "photo" else sources.placements[0].back()
        return {"pose": _complete(zoom.back().pose(off_canvas.pose(targets.poses[0])))}

    def draw(self, drawing: Drawing) -> dict[str, Any]:
        """The result, the box of the source that it shows, and the points of the source that `at` was copied from."""
        sources, pose, zoom = self._encode(drawing)
        targets, crop = self.model.place(sources, pose[None], fit=False), sources.placements[0]
        result, links = self.model.render(sources, targets, targets.poses[0]), []
        view = targets.result.back() if drawing.frame == "photo" else crop
        if drawing.at:
            level = choose_level(draw_and_record(self.model, sources, targets.poses[0])[1], drawing.level)
            links = level.links(view.points(zoom.points(drawing.at)).tolist())
        box = zoom.canvas_box if drawing.frame == "photo" else crop.box
        return {
            "image": _address(result, **marks(drawing.format, result)),
            "box": (np.multiply(box, np.tile(zoom.size, 2)) / np.tile(zoom.canvas_size, 2)).tolist(),
            "links": [[*zoom.back().points(crop.back().points((x.x, x.y))).tolist(), x.weight] for x in links],
        }

    def _encode(self, drawing: Drawing) -> tuple[Sources, Pose, Placement]:
        """The encoded photos, the target on the source's image, and the way there from the page's pixels."""
        person = drawing.source.person("The photo")
        donors = {name: photo.person(f"The {name}'s photo") for name, photo in drawing.garments.items()}
        pose, _ = checked_pose(drawing.target, drawing.source.size, "The new pose")
        zoom = drawing.source.onto(person.image)
        return self.model.encode([person], drawing.frame, donors), zoom.pose(pose), zoom


def _photo(image: Image.Image, pose: Pose, people: list[Pose]) -> dict[str, Any]:
    small = Image.fromarray(np.asarray(image))  # without the upload's own metadata
    small.thumbnail((_WORKING_SIDE, _WORKING_SIDE))
    kind = "WEBP" if small.mode == "RGBA" else "JPEG"
    address = _address(small, format=kind, quality=96, subsampling=0, icc_profile=image.info.get("icc_profile"))
    return {"image": address, "size": image.size, "pose": _complete(pose), "people": [_complete(x) for x in people]}


def _complete(pose: Pose) -> list[list[float]]:
    """A pose for the page. Missing joints keep confidence 0, and get their places in a standing figure."""
    points = np.where(pose[:, 2:] > 0, pose[:, :2], onto(_STANDING[None], pose[None])(_STANDING)[:, :2])
    return np.column_stack([points, pose[:, 2] > 0]).astype(float).tolist()


def _address(image: Image.Image, **options: Any) -> str:
    image.save(file := io.BytesIO(), **options)
    return f"data:image/{options['format'].lower()};base64,{base64.b64encode(file.getvalue()).decode()}"
