"""Finds people's keypoints with torchvision's Keypoint R-CNN."""

from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from gpa.data.poses.orders import convert
from gpa.data.poses.pose import Pose
from gpa.errors import UserError
from gpa.pretrained import MissingWeights, keypoint_rcnn

MIN_SCORE = 0.7  # of a person
_MIN_LOGIT = 2.0  # of a joint; the network places all 17, seen or not
_LONGEST_SIDE = 1333  # the network's own limit


class Detector:
    """Finds people's keypoints with Keypoint R-CNN. The network is loaded when it is first needed."""

    def __init__(self, weights: Path | None, device: torch.device, min_score: float = MIN_SCORE) -> None:
        self.weights, self.device, self.min_score = weights, device, min_score

    @cached_property
    def _loaded(self) -> nn.Module | MissingWeights:
        try:
            return keypoint_rcnn(self.weights, "--detector-weights").to(self.device)
        except MissingWeights as error:
            return error  # the download is not tried again for each photo

    @property
    def network(self) -> nn.Module:
        if isinstance(self._loaded, MissingWeights):
            raise MissingWeights(f"Without keypoints the detector is needed. {self._loaded}")
        return self._loaded

    @torch.no_grad()
    def people(self, image: Image.Image) -> list[Pose]:
        # The network would shrink a large photo itself, without antialiasing.
        small = image.copy()
        small.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
        pixels = torch.tensor(np.asarray(small), device=self.device).permute(2, 0, 1) / 255
        return to_poses(self.network([pixels])[0], np.divide(image.size, small.size), self.min_score)

    def find(self, image: Image.Image, name: str) -> list[Pose]:
        """The people in the image; raises UserError if there is none."""
        if not (people := self.people(image)):
            raise UserError(
                f"{name}: no person was found in it. Use a photo that shows one clearly, or give keypoints."
            )
        return people


def to_poses(found: dict[str, Tensor], zoom: np.ndarray, min_score: float) -> list[Pose]:
    """Poses from the network's result, whose points are in COCO-17's order and whose scores are logits."""
    kept = found["scores"] >= min_score
    points, logits = found["keypoints"][kept, :, :2].cpu().numpy(), found["keypoints_scores"][kept].cpu()
    confidences = (logits.sigmoid() * (logits >= _MIN_LOGIT)).numpy()
    poses = (convert(np.column_stack([xy * zoom - 0.5, c]), "auto") for xy, c in zip(points, confidences, strict=True))
    return [pose for pose in poses if pose[:, 2].any()]
