"""The baseline that a guided generator is scored beside."""

from torch import Tensor

from gpa.models.guide import warp
from gpa.models.protocol import PoseGenerator


def warp_alone(generator: PoseGenerator, images: Tensor, poses: Tensor, target_pose: Tensor) -> Tensor:
    guide = generator.architecture.guide
    return warp.warp_alone(images, poses, target_pose, bool(guide and guide.scene))
