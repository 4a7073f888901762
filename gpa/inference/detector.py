"""Finds people's keypoints, with MediaPipe's pose landmarker or torchvision's Keypoint R-CNN."""

from collections.abc import Callable
from functools import cached_property, partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from gpa.data.canvas import Box
from gpa.data.poses.pose import Pose, convert, extent, points_of, prominence
from gpa.downloads import DOWNLOADS, MissingWeights
from gpa.errors import UserError, first_line, require
from gpa.inference.landmarker_process import Sighting, find_people, silence
from gpa.pretrained import keypoint_rcnn

DetectorKind = Literal["auto", "mediapipe", "rcnn"]

Found = list[tuple[Pose, np.ndarray | None]]
"""Each person's pose in the image's pixels, and perhaps a mask from 0 to 1 over the whole image, at a lower size."""

_MIN_SCORES = {"mediapipe": 0.3, "rcnn": 0.7}  # of a person
_SAME_PERSON = 0.1
_MIN_LOGIT = 2.0  # of a joint; Keypoint R-CNN places all 17, seen or not
_RCNN_SIDE, _LANDMARKER_SIDE = 1333, 768  # the first's own limit; the second's networks see 256 px of the person
_PROXIES = {"https_proxy": "off://none", "all_proxy": "off://none", "no_proxy": ""}
_NO_NETWORK = _PROXIES | {name.upper(): value for name, value in _PROXIES.items()}
_IDLE_SECONDS = 600  # after which the worker ends, even if this process was killed; the next photo starts another


class Detector:
    """Finds people. The network is loaded when it is first needed.

    `kind` "auto" follows the `weights`, a .task bundle being MediaPipe's; without any, it is MediaPipe if installed.
    """

    def __init__(
        self,
        weights: Path | None,
        device: torch.device,
        min_score: float | None = None,
        kind: DetectorKind = "auto",
        option: str = "--detector-weights",
    ) -> None:
        if kind not in get_args(DetectorKind):
            raise UserError(f"detector={kind!r} is not possible. Use auto, mediapipe or rcnn.")
        if kind == "auto":
            kind = "mediapipe" if (weights.suffix.lower() == ".task" if weights else find_spec("mediapipe")) else "rcnn"
        self.weights, self.device, self.kind, self._option = weights, device, kind, option
        self.min_score = _MIN_SCORES[kind] if min_score is None else min_score

    @cached_property
    def _loaded(self) -> Callable[[Image.Image], Found] | MissingWeights:
        try:
            if self.kind == "mediapipe":
                return Landmarker(self.weights, self._option, self.min_score)
            return partial(self._by_rcnn, keypoint_rcnn(self.weights, self._option).to(self.device))
        except MissingWeights as error:
            return MissingWeights(str(error))  # not to download again; its traceback would keep the photo in memory

    @property
    def network(self) -> Callable[[Image.Image], Found]:
        if isinstance(self._loaded, MissingWeights):
            raise MissingWeights(f"The keypoint detector is needed. {self._loaded}")
        return self._loaded

    def people(self, image: Image.Image) -> list[Pose]:
        return [pose for pose, _ in self.network(image)]

    def find(self, image: Image.Image, name: str) -> list[Pose]:
        """The people in the image; raises UserError if there is none."""
        if not (people := self.people(image)):
            raise UserError(
                f"{name}: no person was found in it. Use a photo that shows one clearly, or give keypoints."
            )
        return people

    def mask(self, image: Image.Image, pose: Pose) -> tuple[np.ndarray | None, list[Pose]]:
        """The mask of the person with this pose, if MediaPipe is at hand and finds them; and whom else it finds."""
        if self.kind != "mediapipe" or not isinstance(self._loaded, Landmarker):
            return None, []
        found = sorted(self._loaded(image, twice=True), key=lambda person: _apart(pose, person[0]))
        if not found or _apart(pose, found[0][0]) > _SAME_PERSON:
            return None, []
        return found[0][1], [other for other, _ in found if _apart(pose, other) > _SAME_PERSON]

    @torch.no_grad()
    def _by_rcnn(self, network: nn.Module, image: Image.Image) -> Found:
        # The network would shrink a large photo itself, without antialiasing.
        small = image.copy()
        small.thumbnail((_RCNN_SIDE, _RCNN_SIDE))
        pixels = torch.tensor(np.asarray(small), device=self.device).permute(2, 0, 1) / 255
        return [(x, None) for x in to_poses(network([pixels])[0], np.divide(image.size, small.size), self.min_score)]


def _apart(pose: Pose, other: Pose) -> float:
    """How far most of the joints lie from the other's, as a share of the figure's extent."""
    apart = np.linalg.norm(points_of(other) - points_of(pose), axis=1)
    return float(np.nanpercentile(apart, 60)) / (1 + extent(pose)) if np.isfinite(apart).any() else np.inf


def to_poses(found: dict[str, Tensor], zoom: np.ndarray, min_score: float) -> list[Pose]:
    """Poses from the network's result, whose points are in COCO-17's order and whose scores are logits."""
    kept = found["scores"] >= min_score
    points, logits = found["keypoints"][kept, :, :2].cpu().numpy(), found["keypoints_scores"][kept].cpu()
    confidences = (logits.sigmoid() * (logits >= _MIN_LOGIT)).numpy()
    poses = (convert(np.column_stack([xy * zoom - 0.5, c]), "auto") for xy, c in zip(points, confidences, strict=True))
    return [pose for pose in poses if pose[:, 2].any()]


class Landmarker:
    """MediaPipe's pose landmarker, from the `.task` bundle in `weights` or else Google's. `option` names that file.

    It runs in a process of its own, because the library reports its use to Google and has no switch for that. There it
    gets a proxy that cannot be used, which would break downloads here. Its crashes and its chatter stay there too.
    """

    def __init__(self, weights: Path | None, option: str, min_score: float) -> None:
        require("detect", "The pose landmarker", "mediapipe", "loky")
        # The standard library's executor would run the user's script again in its worker.
        from loky import ProcessPoolExecutor

        self._subject = f"{option}={weights}" if weights else "The pose landmarker"
        self._error = UserError if weights else MissingWeights
        self._find = partial(find_people, (weights or DOWNLOADS["landmarker"].fetch(option)).absolute(), min_score)
        self._worker = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, initializer=silence, env=_NO_NETWORK)
        self._ask(np.zeros((4, 4, 3), np.uint8), False)

    def __call__(self, image: Image.Image, twice: bool = False) -> Found:
        """It misses people who are small in the picture, so a large one without any is searched again in tiles."""
        if (people := self._in_box(image, (0, 0, *image.size), twice)) or max(image.size) <= _LANDMARKER_SIDE:
            return people
        side = max(min(image.size) * 3 // 5, max(image.size) // 4)
        starts = (np.linspace(0, max(0, x - side), round(2 * x / side)).astype(int).tolist() for x in image.size)
        for left, top in product(*starts):
            box = left, top, min(left + side, image.width), min(top + side, image.height)
            people += self._in_box(image, box, twice)
        people.sort(key=lambda person: -prominence(person[0]))
        return [x for n, x in enumerate(people) if all(_apart(y[0], x[0]) > 2 * _SAME_PERSON for y in people[:n])]

    def _in_box(self, image: Image.Image, box: Box, twice: bool) -> Found:
        size = np.subtract(box[2:], box[:2])
        zoom = min(1.0, _LANDMARKER_SIDE / size.max())
        width, height = (max(4, round(side * zoom / 4) * 4) for side in size)  # it aborts on padded rows
        margins = (np.array([(box[1], image.height - box[3]), (box[0], image.width - box[2])]) * zoom).round()
        people: Found = []
        for landmarks, mask in self._ask(np.asarray(image.resize((width, height), box=box, reducing_gap=1.25)), twice):
            landmarks[:, 2] *= (abs(landmarks[:, :2] - 0.5) <= 0.5).all(1)  # it guesses beyond the picture
            pose = convert(landmarks * (*size, 1) + (box[0] - 0.5, box[1] - 0.5, 0), "auto")
            people.append((pose, np.pad(mask, margins.astype(int))))
        return [person for person in people if person[0][:, 2].any()]

    def _ask(self, pixels: np.ndarray, twice: bool) -> list[Sighting]:
        try:
            return self._worker.submit(self._find, pixels, twice).result()
        except Exception as error:  # the library raises all kinds, or its process dies
            remedy = f"It takes the bundle at {DOWNLOADS['landmarker'].url}"
            if ".so" in str(error):
                remedy = "Install libgl1, libegl1 and libgles2"
            raise self._error(
                f"{self._subject}: MediaPipe failed ({first_line(error)}). {remedy}, or use --detector rcnn."
            ) from error
