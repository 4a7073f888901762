"""The adversarial term on frozen pretrained features, after Projected GAN (Sauer et al., arXiv 2111.01007).

The perceptual term has already computed the features of the output and of its target, so only small heads are added.
"""

from collections.abc import Iterable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.data.poses.heatmaps import draw_heatmaps
from gpa.data.poses.pose import JOINTS
from gpa.losses.adversarial import loss_as_fake, loss_as_real
from gpa.losses.features import Distance, Seen, UsesDistance
from gpa.losses.sample import Sample
from gpa.models import Architecture
from gpa.models.geometry.pose_map import rescaled
from gpa.models.layers import SLOPE, Conv

_WIDTH = 64
_POSE_SIGMA = 16.0  # pixels at a height of 256


class Head(nn.Module):
    """Logits (B, patches) for one stage's unit features and the pose. Positive means real."""

    def __init__(self, channels: int, down: bool) -> None:
        super().__init__()
        self.features, self.pose = (
            Conv(channels, _WIDTH, 1, gain=channels**0.5),
            Conv(len(JOINTS), _WIDTH, 1, bias=False, gain=3),
        )
        self.layers = nn.Sequential(Conv(_WIDTH, _WIDTH, 3, activate=True, down=down), Conv(_WIDTH, 1, 3, gain=0.3))

    def forward(self, features: Tensor, heatmaps: Tensor) -> Tensor:
        centred = features - 0.5 * features.shape[1] ** -0.5  # they come from a ReLU
        x = self.features(centred) + self.pose(heatmaps)
        return self.layers(F.leaky_relu(x, SLOPE)).flatten(1).float()


class ProjectedAdversarial(UsesDistance):
    """The non-saturating loss of one patch discriminator for each stage of the `distance`'s network but the first."""

    task = "pairs"

    def __init__(self, distance: Distance, architecture: Architecture) -> None:
        super().__init__(distance)
        self.size = architecture.size
        self.discriminator = nn.ModuleList(Head(x, down=n < 2) for n, x in enumerate(distance.channels[1:]))

    def forward(self, sample: Sample) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The generator's loss, the discriminator's on the drawn images and their targets, and the logits."""
        drawn, truth = self.distance.look_at(sample)
        heatmaps = [self._heatmaps(sample.target_pose, x) for x in truth.unit[1:]]
        fake, real = self._logits(drawn, heatmaps), self._logits(truth, heatmaps)
        own = _mean(map(loss_as_fake, fake)) + _mean(map(loss_as_real, real))
        return _mean(map(loss_as_real, fake)), own, {"fake_logit": _mean(fake), "real_logit": _mean(real)}

    def on_real(self, *_: object) -> dict[str, tuple[float, Tensor]]:
        """Nothing: `forward` has judged the targets."""
        return {}

    def _logits(self, seen: Seen, heatmaps: Sequence[Tensor]) -> list[Tensor]:
        return [head(x, pose) for head, x, pose in zip(self.discriminator, seen.unit[1:], heatmaps, strict=True)]

    def _heatmaps(self, pose: Tensor, like: Tensor) -> Tensor:
        height, width = like.shape[2:]
        return draw_heatmaps(rescaled(pose, height / self.size[1]), (width, height), max(_POSE_SIGMA, 128 / height))


def _mean(losses: Iterable[Tensor]) -> Tensor:
    """Each image's mean over the patches, then over the heads."""
    return torch.stack([x.mean(1) for x in losses]).mean(0)
