"""A term for the parts that are too small to count in a whole picture: the face, the hands and the feet."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from gpa.data.affine import warp_images, warp_poses
from gpa.data.poses.pose import JOINTS
from gpa.losses.features import Distance, UsesDistance
from gpa.losses.projected import DetailAdversarial, PatchAdversarial, ProjectedAdversarial
from gpa.losses.sample import Sample
from gpa.models import Architecture

_CENTRES = "neck", "right_ankle", "neck", "right_wrist", "neck", "left_ankle", "neck", "left_wrist"


class CloseUp(PatchAdversarial, UsesDistance):
    """The distance in features and an `adversarial` loss, on a view that is `zoom` times as near to a joint.

    The pyramid distance has no features. With it, only the view's fine detail is judged.
    """

    def __init__(self, distance: Distance, architecture: Architecture, zoom: float, adversarial: float) -> None:
        super().__init__(distance)
        judge = ProjectedAdversarial(distance, architecture) if distance.channels else DetailAdversarial()
        self.discriminator, self.logits = judge.discriminator, judge.logits  # type: ignore[method-assign]
        self.size, self.zoom, self.adversarial = architecture.size, zoom, adversarial
        self.joints = nn.Buffer(torch.tensor([JOINTS.index(x) for x in _CENTRES]), persistent=False)
        self.middle = nn.Buffer(torch.tensor(self.size) / 2, persistent=False)

    def forward(self, sample: Sample) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        pose = sample.target_pose
        # The choice follows the pose, not the place in the batch, which micro-batches would change.
        joint = self.joints[(sample.step + pose[..., 1].sum(1).long()) % len(_CENTRES)]
        centre = pose[torch.arange(len(pose), device=pose.device), joint]
        reach = (self.middle - 1) * (1 - 1 / self.zoom)
        place = ((centre[:, :2] - self.middle) * (centre[:, 2:] > 0)).clamp(-reach, reach)
        scale = torch.eye(2, device=pose.device).expand(len(pose), 2, 2)
        view = self.zoom * torch.cat([scale, -place[..., None] / self.middle[1]], 2)
        output, target = (warp_images(x, view) for x in (sample.output, sample.target))
        near = replace(sample, output=output, target=target, target_pose=warp_poses(pose, view, self.size), shared={})
        loss, own, logits = super().forward(near)
        return self.distance.in_features(*self.distance.look_at(near)) + self.adversarial * loss, own, logits
