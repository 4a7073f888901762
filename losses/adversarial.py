"""StyleGAN2's non-saturating logistic loss and its R1 penalty. Each returns one value for each image."""

import torch
import torch.nn.functional as F
from torch import Tensor


def loss_as_real(logits: Tensor) -> Tensor:
    """The discriminator's loss on real images, and the generator's on its own."""
    return F.softplus(-logits)


def loss_as_fake(logits: Tensor) -> Tensor:
    return F.softplus(logits)


def r1_penalty(logits: Tensor, images: Tensor, loss_scale: Tensor | float = 1.0) -> Tensor:
    """½‖∇D‖² at real `images`. `loss_scale` keeps float16 gradients from underflowing, and is taken out again."""
    (gradient,) = torch.autograd.grad((logits * loss_scale).sum(), images, create_graph=True)
    return (gradient / loss_scale).square().sum((1, 2, 3)) / 2
