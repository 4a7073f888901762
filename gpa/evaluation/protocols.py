"""What "SSIM" and "FID" mean in a result. Each names several computations in this field."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from PIL import Image, ImageOps
from skimage import draw, morphology
from skimage.metrics import structural_similarity
from torch import Tensor

from gpa.data.canvas import AS_IT_IS, DEEPFASHION_WITH_BARS, WHITE, Framing, Placement, Size
from gpa.data.photos import Photo
from gpa.data.poses.pose import JOINTS, LIMBS, Pose, make_pose
from gpa.errors import UserError

ProtocolName = Literal["patn", "standard", "gfla", "pidm", "cfld"]
Height = Literal[256, 512]
REVISION = 2
"""Of the computation. Results of different revisions never share a table. The first stored no such number."""

_MASK_RADIUS = 4  # pixels, on a canvas of any size
_OUTLINES = (
    ("neck", "right_ear"), ("neck", "left_ear"), ("right_ear", "left_ear"),
    ("right_hip", "left_hip"), ("left_hip", "left_shoulder"), ("right_hip", "right_shoulder"),
)  # fmt: skip
_BANDS = (*LIMBS, *((JOINTS.index(a), JOINTS.index(b)) for a, b in _OUTLINES))
_TORSO = [JOINTS.index(name) for name in ("right_shoulder", "left_shoulder", "left_hip", "right_hip")]
GREY = 127.5
_PICTURE: Size = (176, 256)
_CANVASES = {
    "bars": "DeepFashion at {0} x {0} between white bars",
    "picture": "DeepFashion at {0} x {1} without bars",
    "stretched": "DeepFashion stretched to {0} x {0} without bars",
}


@dataclass(frozen=True)
class Window:
    """SSIM's window: a Gaussian with the population covariance or, without `sigma`, a box with the sample's."""

    side: int
    sigma: float | None = None

    def __str__(self) -> str:
        if self.sigma:
            return f"Gaussian window, sigma {self.sigma}, population covariance"
        return f"box window of {self.side}, sample covariance"


@dataclass(frozen=True)
class Framed:
    """An output at the size at which it was drawn or saved, and how that image holds its picture."""

    image: Image.Image
    framing: Framing

    def as_file(self, size: Size, framing: Framing) -> Image.Image:
        """The output in the frame of a file of this `size` and `framing`, to save or to show."""
        if framing == self.framing:
            return self.image.resize(size, Image.Resampling.BICUBIC)
        return Placement(self.image.size, self.framing.box(self.image.size), size, framing.box(size)).image(self.image)


@dataclass(frozen=True, eq=False)
class View:
    """One image as the metrics see it, uint8 (H, W, 3): on the protocol's canvas, and without any padding."""

    canvas: NDArray[np.uint8]
    picture: NDArray[np.uint8]
    protocol: "Protocol"
    network_size: Size | None = None

    def for_network(self) -> Tensor:
        """The canvas as the Inceptions and LPIPS get it: float32 (3, H, W) from 0 to 255."""
        pixels = torch.tensor(self.canvas).permute(2, 0, 1).float()
        return F.interpolate(pixels[None], self.network_size[::-1], mode="bilinear")[0] if self.network_size else pixels

    def mask_of(self, pose: Pose) -> NDArray[np.bool_]:
        """The pose mask (H, W) on the canvas, for a pose in the picture's pixels."""
        bar = (self.canvas.shape[1] - self.picture.shape[1]) // 2
        return pose_mask(make_pose(pose[:, :2] + (bar, 0), pose[:, 2]), self.canvas.shape[1::-1])

    def masked(self, mask: NDArray[np.bool_], background: float = 0) -> "View":
        """This view at the level `background` outside a mask on its canvas."""
        canvas, width = np.where(mask[..., None], self.canvas, background), self.picture.shape[1]
        bar = (canvas.shape[1] - width) // 2
        return replace(self, canvas=canvas, picture=canvas[:, bar : bar + width])


@dataclass(frozen=True)
class Protocol:
    """One project's way of scoring. Only DeepFashion has a fixed canvas; other data is scored in the truth's frame."""

    name: ProtocolName
    canvas: Literal["bars", "picture", "stretched"]
    window: Window
    range_of_output: bool  # SSIM's data range is the output's max − min, not 255
    legacy_fid: bool = False
    network_size: Size | None = None  # to which DeepFashion is resized for FID and LPIPS
    height: Height = 256  # of DeepFashion's canvas
    resampling: Image.Resampling = Image.Resampling.BICUBIC  # onto that canvas, with antialiasing

    def at_height(self, height: Height) -> "Protocol":
        """The same protocol, with DeepFashion scored at this height."""
        return replace(self, height=height, network_size=self.network_size and _picture_at(height))

    @property
    def picture_size(self) -> Size:
        """The size of a DeepFashion photo on the canvas, without bars."""
        return (self.height, self.height) if self.canvas == "stretched" else _picture_at(self.height)

    def view(self, image: Image.Image, framing: Framing) -> View:
        """An image on the canvas, after one resampling or none. `framing` says how the image holds its picture."""
        if framing == AS_IT_IS:
            return View(np.asarray(image), np.asarray(image), self)
        left, _, right, _ = framing.box(image.size)
        picture = ImageOps.expand(image, (-left, 0, right - image.width, 0), WHITE)  # a crop, unless it is too narrow
        canvas = picture = picture.resize(self.picture_size, self.resampling)
        if self.canvas == "bars" and framing == DEEPFASHION_WITH_BARS:  # it keeps its own, as in DSC's script
            canvas = image.resize((self.height, self.height), self.resampling)
        elif self.canvas == "bars":
            canvas = ImageOps.expand(picture, ((self.height - picture.width) // 2, 0), WHITE)
        return View(np.asarray(canvas), np.asarray(picture), self, self.network_size)

    def view_output(self, output: Framed, truth_size: Size) -> View:
        """An output on the canvas of a truth whose file has `truth_size`, after one resampling or none."""
        image = output.as_file(truth_size, AS_IT_IS) if output.framing == AS_IT_IS else output.image
        return self.view(image, output.framing)

    def pose_of(self, photo: Photo, truth: Photo) -> Pose:
        """A photo's pose in the picture of its view, in a pair with this `truth`."""
        if truth.framing == AS_IT_IS:
            return Placement.fit(photo.size, truth.size).pose(photo.pose)
        size = self.picture_size
        return Placement(photo.size, photo.framing.box(photo.size), size, (0, 0, *size)).pose(photo.pose)

    def ssim(self, output: View, truth: View) -> float:
        """Structural similarity (Wang et al., 2004) on the canvas. A constant output counts as data range 255."""
        side, sigma = self.window.side, self.window.sigma
        if min(truth.canvas.shape[:2]) < side:
            raise UserError(f"The images are smaller than SSIM's window of {side} px. Use another protocol.")
        data_range = (float(np.ptp(output.canvas)) if self.range_of_output else 0) or 255.0
        gaussian = {"gaussian_weights": True, "sigma": sigma, "use_sample_covariance": False} if sigma else {}
        options = {"win_size": side, "data_range": data_range, "channel_axis": 2, **gaussian}
        return float(structural_similarity(truth.canvas, output.canvas, **options))

    def describe(self) -> dict[str, Any]:
        """All in which protocols differ, as metrics.json records it. `revision` settles the other metrics."""
        data_range = "the output's max - min" if self.range_of_output else "255"
        resized = ", DeepFashion resized to {1} x {0}".format(*self.network_size) if self.network_size else ""
        legacy = "legacy: torchvision's Inception with GFLA's input scaling, against the training images"
        canvas = _CANVASES[self.canvas].format(self.height, self.picture_size[0])
        return {
            "name": self.name,
            "revision": REVISION,
            "canvas": f"{canvas}, after one {self.resampling.name.lower()} resampling; other data in its own frame",
            "ssim": f"{self.window}, data range {data_range}",
            "fid": (legacy if self.legacy_fid else "2015 TensorFlow Inception, against the test images") + resized,
            "legacy_fid": legacy + resized,
            "kid": f"2015 TensorFlow Inception, against the test images, 100 subsets of up to 1000{resized}",
            "is": f"2015 TensorFlow Inception, 10 splits{resized}",
            "lpips": f"AlexNet, version 0.1{resized}",
            "lpips_vgg": f"VGG-16, version 0.1{resized}",
        }


def pose_mask(pose: Pose, size: Size) -> NDArray[np.bool_]:
    """The pixels (H, W) near a joint, a limb or the head's or torso's outline: Ma et al.'s mask, as PATN draws it."""
    mask, found = np.zeros(size[::-1], bool), pose[:, 2] > 0
    points = pose[:, 1::-1].round().astype(float)  # rows and columns, whole as in the benchmarks' tables
    for start, end in _BANDS:
        along = points[start] - points[end]
        if found[start] and found[end] and along.any():
            across = _MASK_RADIUS * along[::-1] * (-1, 1) / np.linalg.norm(along)
            corners = points[[start, start, end, end]] + np.outer((1, -1, -1, 1), across)
            mask[draw.polygon(corners[:, 0], corners[:, 1], mask.shape)] = True
    for point in points[found]:
        mask[draw.disk(point, _MASK_RADIUS, shape=mask.shape)] = True
    return morphology.closing(mask, np.ones((5, 5), bool))


def torso_mask(pose: Pose, size: Size) -> NDArray[np.bool_]:
    """The pixels (H, W) between both shoulders and both hips. The mask is empty if one of them is missing."""
    if not (pose[_TORSO, 2] > 0).all():
        return np.zeros(size[::-1], bool)
    return draw.polygon2mask(size[::-1], pose[_TORSO, 1::-1].round())


def _picture_at(height: int) -> Size:
    return _PICTURE[0] * height // _PICTURE[1], height


PROTOCOLS: dict[ProtocolName, Protocol] = {
    "patn": Protocol("patn", "bars", Window(11, 1.5), range_of_output=True),
    "standard": Protocol("standard", "picture", Window(11, 1.5), range_of_output=False),
    "gfla": Protocol("gfla", "stretched", Window(51), False, legacy_fid=True, resampling=Image.Resampling.BILINEAR),
    "pidm": Protocol("pidm", "stretched", Window(9, 1.2), True, legacy_fid=True, network_size=_PICTURE),
    "cfld": Protocol("cfld", "picture", Window(11, 1.5), range_of_output=True, legacy_fid=True),
}
