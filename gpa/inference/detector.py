"""Finds people's keypoints, with MediaPipe's pose landmarker or torchvision's Keypoint R-CNN."""

from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from gpa.data.poses.orders import convert
from gpa.data.poses.pose import Pose, extent, points_of
from gpa.downloads import MissingWeights
from gpa.errors import UserError
from gpa.inference import landmarker
from gpa.pretrained import keypoint_rcnn

DetectorKind = Literal["auto", "mediapipe", "rcnn"]

MIN_SCORE = 0.7  # of a person, for Keypoint R-CNN
_MIN_LOGIT = 2.0  # of a joint; the network places all 17, seen or not
_LONGEST_SIDE = 1333  # the network's own limit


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
        usual = landmarker.MIN_SCORE if kind == "mediapipe" else MIN_SCORE
        self.weights, self.device, self.kind, self._option = weights, device, kind, option
        self.min_score = usual if min_score is None else min_score

    @cached_property
    def _loaded(self) -> nn.Module | landmarker.Landmarker | MissingWeights:
        try:
            if self.kind == "mediapipe":
                return landmarker.Landmarker(self.weights, self._option, self.min_score)
            return keypoint_rcnn(self.weights, self._option).to(self.device)
        except MissingWeights as error:
            return error  # the download is not tried again for each photo

    @property
    def network(self) -> nn.Module | landmarker.Landmarker:
        if isinstance(self._loaded, MissingWeights):
            raise MissingWeights(f"The keypoint detector is needed. {self._loaded}")
        return self._loaded

    def people(self, image: Image.Image) -> list[Pose]:
        network = self.network
        return self._by_rcnn(network, image) if isinstance(network, nn.Module) else [x for x, _ in network(image)]

    def find(self, image: Image.Image, name: str) -> list[Pose]:
        """The people in the image; raises UserError if there is none."""
        if not (people := self.people(image)):
            raise UserError(
                f"{name}: no person was found in it. Use a photo that shows one clearly, or give keypoints."
            )
        return people

    def mask(self, image: Image.Image, pose: Pose) -> np.ndarray | None:
        """The mask of the person with this pose, over the whole image, if MediaPipe is at hand and finds them."""
        if self.kind != "mediapipe" or not isinstance(self._loaded, landmarker.Landmarker):
            return None
        for other, mask in self._loaded(image):
            apart = np.linalg.norm(points_of(other) - points_of(pose), axis=1)
            if (apart < 0.1 * extent(pose)).sum() > (~np.isnan(apart)).sum() * 0.6:
                return mask
        return None

    @torch.no_grad()
    def _by_rcnn(self, network: nn.Module, image: Image.Image) -> list[Pose]:
        # The network would shrink a large photo itself, without antialiasing.
        small = image.copy()
        small.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
        pixels = torch.tensor(np.asarray(small), device=self.device).permute(2, 0, 1) / 255
        return to_poses(network([pixels])[0], np.divide(image.size, small.size), self.min_score)


def to_poses(found: dict[str, Tensor], zoom: np.ndarray, min_score: float) -> list[Pose]:
    """Poses from the network's result, whose points are in COCO-17's order and whose scores are logits."""
    kept = found["scores"] >= min_score
    points, logits = found["keypoints"][kept, :, :2].cpu().numpy(), found["keypoints_scores"][kept].cpu()
    confidences = (logits.sigmoid() * (logits >= _MIN_LOGIT)).numpy()
    poses = (convert(np.column_stack([xy * zoom - 0.5, c]), "auto") for xy, c in zip(points, confidences, strict=True))
    return [pose for pose in poses if pose[:, 2].any()]
