"""The adversarial term: StyleGAN2's non-saturating logistic loss and its lazy R1 penalty."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.attention.tensors import without_autocast
from gpa.data.maps import Maps
from gpa.losses.sample import Sample
from gpa.models import Architecture, Discriminator


class Adversarial(nn.Module):
    """The GAN term of the paper's equation 2. Its `discriminator` learns from the losses that are marked as its own."""

    task = "pairs"

    def __init__(
        self,
        architecture: Architecture,
        r1_gamma: float,
        r1_every: int,
        minibatch_std: bool,
        heatmap_gain: float | None = None,
        detail_gain: float = 0.0,
    ) -> None:
        super().__init__()
        self.discriminator = Discriminator(architecture, minibatch_std, heatmap_gain, detail_gain)
        self.r1_gamma, self.r1_every, self.conditions_in = r1_gamma, r1_every, architecture.conditions_in

    def forward(self, sample: Sample) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The generator's loss and the discriminator's on the drawn images, from one pass; and the logits."""
        logits = self.discriminator(sample.output, sample.target_pose, *self.conditions_in(sample.target_maps))
        return loss_as_real(logits), loss_as_fake(logits), {"fake_logit": logits}

    def on_real(
        self, image: Tensor, pose: Tensor, step: int, loss_scale: Tensor | float, *maps: Maps
    ) -> dict[str, tuple[float, Tensor]]:
        """The discriminator's losses on real images, by name, each with its weight. One of weight 0 is only logged."""
        regularise = self.r1_gamma > 0 and step % self.r1_every == 0
        image = image.detach().requires_grad_(regularise)
        logits = self.discriminator(image, pose, *maps)
        losses = {"discriminator": (1.0, loss_as_real(logits)), "real_logit": (0.0, logits)}
        if regularise:
            with without_autocast(image):
                losses["r1"] = self.r1_gamma * self.r1_every, r1_penalty(logits, image, loss_scale)
        return losses


def loss_as_real(logits: Tensor) -> Tensor:
    """The discriminator's loss on real images, and the generator's on its own."""
    return F.softplus(-logits)


def loss_as_fake(logits: Tensor) -> Tensor:
    return F.softplus(logits)


def r1_penalty(logits: Tensor, images: Tensor, loss_scale: Tensor | float = 1.0) -> Tensor:
    """R1: ½‖∇D‖² at real `images`. `loss_scale` keeps float16 gradients from underflowing, and is taken out again."""
    (gradient,) = torch.autograd.grad((logits * loss_scale).sum(), images, create_graph=True)
    return (gradient / loss_scale).square().sum((1, 2, 3)) / 2
