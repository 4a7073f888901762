"""Adversarial terms with small patch discriminators: on frozen pretrained features, and on fine detail."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.data.poses.heatmaps import draw_heatmaps
from gpa.data.poses.pose import JOINTS
from gpa.losses.adversarial import loss_as_fake, loss_as_real
from gpa.losses.features import Distance, UsesDistance
from gpa.losses.sample import Sample
from gpa.models import Architecture
from gpa.models.geometry.pose_map import rescaled
from gpa.models.layers import SLOPE, Conv
from gpa.models.ops import blur
from gpa.models.ops.constants import filled

_WIDTH = 64
_DETAIL_GAIN = 10.0  # to about unit variance
_POSE_SIGMA = 16.0  # pixels at a height of 256


class Head(nn.Module):
    """Logits (B, patches) for one stage's unit features and the pose. Positive means real."""

    def __init__(self, channels: int, down: bool) -> None:
        super().__init__()
        self.features = Conv(channels, _WIDTH, 1, gain=channels**0.5)
        self.pose = Conv(len(JOINTS), _WIDTH, 1, bias=False, gain=3)
        self.layers = nn.Sequential(Conv(_WIDTH, _WIDTH, 3, activate=True, down=down), Conv(_WIDTH, 1, 3, gain=0.3))

    def forward(self, images: Sequence[Tensor], heatmaps: Tensor) -> list[Tensor]:
        """The logits for the features of several `images` in one pose."""
        pose, mean = self.pose(heatmaps), 0.5 * images[0].shape[1] ** -0.5  # the features come from a ReLU
        return [self.layers(F.leaky_relu(self.features(x - mean) + pose, SLOPE)).flatten(1).float() for x in images]


class PatchAdversarial(nn.Module):
    """The non-saturating loss of patch discriminators that judge the drawn images and their targets in one call."""

    task = "pairs"

    def logits(self, sample: Sample) -> list[list[Tensor]]:
        """Each discriminator's logits (B, patches) for the drawn images, and for their targets."""
        raise NotImplementedError

    def forward(self, sample: Sample) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The generator's loss, the discriminator's on the drawn images and their targets, and the logits."""
        logits = self.logits(sample)
        fake, real = (torch.cat(x, 1) for x in zip(*logits, strict=True))
        # Each image's mean over a head's patches, and then over the heads.
        shares = torch.cat([filled(x.shape[1], 1 / x.shape[1] / len(logits), x.dtype, x.device) for x, _ in logits])
        on_patches = loss_as_real(fake), loss_as_fake(fake) + loss_as_real(real), fake, real
        loss, own, fake_logit, real_logit = ((x * shares).sum(1) for x in on_patches)
        return loss, own, {"fake_logit": fake_logit, "real_logit": real_logit}

    def on_real(self, *_: object) -> dict[str, tuple[float, Tensor]]:
        """Nothing: `forward` has judged the targets."""
        return {}


class ProjectedAdversarial(PatchAdversarial, UsesDistance):
    """One discriminator for each stage of the `distance`'s network but the first (Sauer et al., arXiv 2111.01007).

    The perceptual term has already computed the features of the output and of its target, so only heads are added.
    """

    def __init__(self, distance: Distance, architecture: Architecture) -> None:
        super().__init__(distance)
        self.size = architecture.size
        self.discriminator = nn.ModuleList(Head(x, down=n < 2) for n, x in enumerate(distance.channels[1:]))

    def logits(self, sample: Sample) -> list[list[Tensor]]:
        drawn, truth = self.distance.look_at(sample)
        stages = zip(self.discriminator, drawn.unit[1:], truth.unit[1:], strict=True)
        return [head((x, y), self._heatmaps(sample.target_pose, x)) for head, x, y in stages]

    def _heatmaps(self, pose: Tensor, like: Tensor) -> Tensor:
        height, width = like.shape[2:]
        return draw_heatmaps(rescaled(pose, height / self.size[1]), (width, height), max(_POSE_SIGMA, 128 / height))


class DetailAdversarial(PatchAdversarial):
    """A small discriminator on the images' fine detail. It sees the patterns that fool frozen features."""

    def __init__(self) -> None:
        super().__init__()
        steps = (Conv(*widths, 3, activate=True, down=True) for widths in ((16, 32), (32, _WIDTH)))
        self.discriminator = nn.Sequential(Conv(3, 16, 3, activate=True), *steps, Conv(_WIDTH, 1, 3, gain=0.3))

    def logits(self, sample: Sample) -> list[list[Tensor]]:
        details = (F.pad(x, [-3] * 4) - blur(blur(x, 0), 0) for x in (sample.output, sample.target))
        return [[self.discriminator(_DETAIL_GAIN * x).flatten(1).float() for x in details]]
