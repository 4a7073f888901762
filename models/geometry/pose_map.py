"""Where each target pixel lies in the source, as far as the two poses tell.

Each bone carries a frame of its own, so a sleeve turns with its arm and the torso beside it stays put.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from gpa.data.canvas import Size
from gpa.models.geometry.bones import Body, Bones, Skeleton, cover, pixel_places
from gpa.models.ops.constants import per_pixel

_EDGE = 0.05  # torso lengths over which a limb's hold on the pixels beside it fades
_UNMOVED = 1e-9  # the weight of leaving a pixel where it is, which counts only if no bone is shared
_GUESS = 0.3  # the confidence in a guessed bone, or in the edge of the source for a place outside it
_ENOUGH_JOINTS = 4


class Guidance(NamedTuple):
    """Where each of the target's pixels lies in the source.

    `position` (N, 2, H, W) is x and y in the source, in pixels from its centre. `confidence` (N, 1, H, W) is 0 to 1.
    `facing` (N,) is 1 if both figures face the same way, and −1 if one shows its front and the other its back.
    `cover` (N, 1, H, W) is 1 on the target's figure and 0 far from it.
    """

    position: Tensor
    confidence: Tensor
    facing: Tensor
    cover: Tensor


class PoseMap(nn.Module):
    def __init__(self, size: Size) -> None:
        super().__init__()
        self.skeleton = Skeleton(size)

    def forward(self, source: Tensor, target: Tensor) -> Guidance:
        """The map between poses (N, 18, 3). With no joint in common the confidence is 0."""
        skeleton, count = self.skeleton, source.shape[0]
        bodies = skeleton(torch.cat([source, target]))
        there, here = tree_map(lambda x: x[:count], bodies), tree_map(lambda x: x[count:], bodies)
        goal, own = here.bones, there.bones
        # A limb that the source hides is taken from its twin, mirrored.
        twin = (1 - own.seen) * own.seen[:, skeleton.other_side]
        chosen = torch.where(twin > 0, skeleton.other_side, torch.arange(twin.shape[1], device=twin.device))
        items = torch.arange(count, device=twin.device)[:, None]
        origin = Bones(*(x[items, chosen] for x in own))

        seen, prior = goal.seen * origin.seen, 0.03
        scale = ((origin.length * seen).sum(1) + prior * there.unit) / ((goal.length * seen).sum(1) + prior * here.unit)
        along = origin.vector / origin.length[..., None]
        torso, facing = _across_torso(there, here, scale)
        mirror = (1 - 2 * twin) * torch.where(facing < 0, -1.0, 1.0)[:, None]
        across = torch.cat([torso[:, None], (_turned(along) * (scale[:, None] * mirror)[..., None])[:, 1:]], 1)

        around = skeleton.surroundings(here)
        travelled = around.along * per_pixel(origin.length / goal.length)
        travelled = torch.addcmul(travelled, around.beyond, scale.view(-1, 1, 1, 1))
        local = torch.addcmul(per_pixel(origin.start), travelled[:, :, None], per_pixel(along))
        local = torch.addcmul(local, around.across[:, :, None], per_pixel(across))  # (N, bones, 2, H, W)

        nearness = (_EDGE / (around.gap + _EDGE)).square().square()  # 1 on the limb
        weights = per_pixel(goal.present) * nearness * (1 + per_pixel(skeleton.front.exp() - 1) * nearness)
        known = weights * per_pixel(origin.present)
        unmoved, edge = pixel_places(*known.shape[2:], known.device), per_pixel(skeleton.centre)
        place = (known[:, :, None] * local).sum(1).add(unmoved, alpha=_UNMOVED) / (known.sum(1) + _UNMOVED)[:, None]

        sure = (known * per_pixel(_GUESS + (1 - _GUESS) * seen)).sum(1) / (weights.sum(1) + _UNMOVED)
        sure = torch.where((place.abs() < edge + 1.5).all(1), sure, sure.clamp(max=_GUESS))
        sure = sure * per_pixel(((there.seen * here.seen).sum(1) / _ENOUGH_JOINTS).clamp(max=1))
        return Guidance(place.clamp(-edge, edge), sure[:, None], facing, cover(here, around))

    def to_each(self, sources: Tensor, target: Tensor) -> Guidance:
        """The map from poses (B, 18, 3) to each of their `sources` (B, S, 18, 3), which are folded into the batch."""
        return self(sources.flatten(0, 1), target[:, None].expand_as(sources).flatten(0, 1))

    def cover(self, pose: Tensor) -> Tensor:
        body = self.skeleton(pose)
        return cover(body, self.skeleton.surroundings(body))


def rescaled(poses: Tensor, factor: float) -> Tensor:
    """Poses (..., 18, 3) in the pixels of a canvas that is `factor` times as large."""
    return torch.cat([poses[..., :2] * factor + (factor - 1) / 2, poses[..., 2:]], -1)


def _across_torso(there: Body, here: Body, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The step in the source (N, 2) for one pixel across the target's torso, and the `facing`.

    It takes shoulder to shoulder, and so mirrors the torso if the figure has turned round. Seen from the side the
    shoulders say little, and the step tends to the body's scale.
    """
    both, origin, goal = (there.seen * here.seen).split(1, 1), there.bones, here.bones
    shoulders = both[2] * both[5]
    hips = both[8] * both[11] * (1 - shoulders)
    joints = there.points.unbind(1), here.points.unbind(1)
    wide_there, wide_here = ((x[5] - x[2]) * shoulders + (x[11] - x[8]) * hips for x in joints)
    torso_there, length_here, scale, unit = origin.vector[:, 0], goal.length[:, :1], scale[:, None], here.unit[:, None]
    down_there, down_here = torso_there / origin.length[:, :1], goal.vector[:, 0] / length_here
    width = (wide_here * _turned(down_here)).sum(1, keepdim=True)
    tilt = (wide_here * down_here).sum(1, keepdim=True) / length_here
    doubt = (0.1 * unit).square()
    step = width * (wide_there - tilt * torso_there) + doubt * scale * _turned(down_there)
    facing = (wide_there / (0.25 * unit * scale)).tanh() * (wide_here / (0.25 * unit)).tanh()
    return step / (width * width + doubt), facing[:, 0]


def _turned(vectors: Tensor) -> Tensor:
    """The vectors after a quarter turn, from down to the image's right."""
    x, y = vectors.unbind(-1)
    return torch.stack([y, -x], -1)
