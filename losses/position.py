"""The position term: each level's attention should point to where its pixel really lies in the source."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.data.affine import places_before
from gpa.errors import UserError
from gpa.losses.sample import Sample
from gpa.models import Architecture
from gpa.models.geometry.pose_map import PoseMap, rescaled

_MAP_HEIGHT = 32  # at least; a map from two poses is no finer than this


class Position(nn.Module):
    """The absolute error of the attention's mean position in half-heights, averaged over the levels.

    On the affine task τ gives the truth. On a pair, the map between the two poses gives a rough one on the figure,
    which counts with the weight `on_pairs`.
    """

    task = "drawn"

    def __init__(self, architecture: Architecture, on_pairs: float = 1.0) -> None:
        super().__init__()
        heights = [height for height, _ in architecture.levels]
        self.shrink = architecture.height // next((x for x in heights if x >= _MAP_HEIGHT), architecture.height)
        self.pose_map = PoseMap((architecture.width // self.shrink, architecture.height // self.shrink))
        self.on_pairs = on_pairs

    def forward(self, sample: Sample) -> Tensor:
        if not sample.copied:
            raise UserError(
                "loss.terms.position needs a generator that tracks its attention: ours or a subclass of it, with "
                "model.tracking. Pass loss.terms.position.weight=0 to train without that term."
            )
        if sample.affine is None:
            truth, weight = self._from_poses(sample)
        else:
            truth, weight = _from_affine(sample.affine, *sample.copied[-1].position.shape[3:])
        errors = []
        for copied in sample.copied:
            # Of several sources, the truth is known for the first.
            fields = copied.position[:, 0], copied.share[:, 0].detach(), truth, weight
            height = min(x.shape[2] for x in fields)
            pooled = (x if x.shape[2] == height else F.avg_pool2d(x, x.shape[2] // height) for x in fields)
            position, share, goal, counts = pooled
            errors.append(((position - goal).abs() * (counts * share)).mean((1, 2, 3), keepdim=True))
        return torch.cat(errors, 1).mean((1, 2, 3))

    def _from_poses(self, sample: Sample) -> tuple[Tensor, Tensor]:
        poses = (rescaled(x, 1 / self.shrink) for x in (sample.source_pose, sample.target_pose))
        position, confidence, _, cover = self.pose_map(*poses)
        return position * (2 / position.shape[2]), confidence * cover * self.on_pairs


def _from_affine(affine: Tensor, height: int, width: int) -> tuple[Tensor, Tensor]:
    """Each pixel's place in the source, and a weight of 1 where that lies inside it."""
    places = places_before(affine, height, width)
    return places, ((places[:, :1].abs() < (width - 1) / height) & (places[:, 1:].abs() < 1 - 1 / height)).float()
