"""The self-supervised term: ‖G(M, B, τ(B)) − τ(M)‖, for an affine τ."""

from collections.abc import Callable

from torch import Tensor

from gpa.data.affine import warp_images, warp_poses
from gpa.losses.perceptual import Perceptual


class SelfSupervised(Perceptual):
    """The perceptual term on the affine task, where the target is τ(M) and its pose τ(B)."""

    task = "affine"


def self_supervised_loss(
    draw: Callable[[Tensor], Tensor],
    distance: Callable[[Tensor, Tensor], Tensor],
    image: Tensor,
    pose: Tensor,
    affine: Tensor,
) -> Tensor:
    """The same term for a training loop of one's own, (B,). `draw` renders the source `image` in a given pose."""
    size = image.shape[3], image.shape[2]
    return distance(draw(warp_poses(pose, affine, size)), warp_images(image, affine))
