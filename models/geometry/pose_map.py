"""Where each target pixel lies in the source, as far as the two poses tell.

Each bone carries a frame of its own, so a sleeve turns with its arm and the torso beside it stays put.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from gpa.data.canvas import Size
from gpa.models.geometry.bones import Body, Bones, Skeleton, cover, per_pixel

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
        skeleton = self.skeleton
        there, here = skeleton(source), skeleton(target)
        goal, own = here.bones, there.bones
        # A limb that the source hides is taken from its twin, mirrored.
        twin = (1 - own.seen) * own.seen[:, skeleton.other_side]
        origin = Bones(*(_choose(twin, x[:, skeleton.other_side], x) for x in own))

        seen, prior = goal.seen * origin.seen, 0.03
        scale = ((origin.length * seen).sum(1) + prior * there.unit) / ((goal.length * seen).sum(1) + prior * here.unit)
        along = origin.vector / origin.length[..., None]
        torso, facing = _across_torso(there, here, scale)
        mirror = (1 - 2 * twin) * torch.where(facing < 0, -1.0, 1.0)[:, None]
        across = torch.cat([torso[:, None], (_turned(along) * (scale[:, None] * mirror)[..., None])[:, 1:]], 1)

        around = skeleton.surroundings(here)
        travelled = around.along * per_pixel(origin.length / goal.length) + around.beyond * per_pixel(scale[:, None])
        nearness = (_EDGE / (around.gap + _EDGE)).square().square()  # 1 on the limb
        weights = per_pixel(goal.present) * nearness * (1 + per_pixel(skeleton.front.exp() - 1) * nearness)
        known = weights * per_pixel(origin.present)
        total, position, inside = known.sum(1) + _UNMOVED, [], []
        for axis, (pixels, side) in enumerate(zip(skeleton.pixels(target), skeleton.size, strict=True)):
            local = per_pixel(origin.start[..., axis]) + travelled * per_pixel(along[..., axis])
            local = local + around.across * per_pixel(across[..., axis])
            place = ((known * local).sum(1) + _UNMOVED * pixels) / total
            position.append(place.clamp(-(side - 1) / 2, (side - 1) / 2))
            inside.append(place.abs() < side / 2 + 1)

        sure = (known * per_pixel(_GUESS + (1 - _GUESS) * seen)).sum(1) / (weights.sum(1) + _UNMOVED)
        sure = torch.where(inside[0] & inside[1], sure, sure.clamp(max=_GUESS))
        sure = sure * per_pixel(((there.seen * here.seen).sum(1) / _ENOUGH_JOINTS).clamp(max=1))
        return Guidance(torch.stack(position, 1), sure[:, None], facing, cover(here, around))

    def to_each(self, sources: Tensor, target: Tensor) -> Guidance:
        """The map from poses (B, 18, 3) to each of their `sources` (B, S, 18, 3), which are folded into the batch."""
        return self(sources.flatten(0, 1), target[:, None].expand_as(sources).flatten(0, 1))

    def cover(self, pose: Tensor) -> Tensor:
        body = self.skeleton(pose)
        return cover(body, self.skeleton.surroundings(body))


def rescaled(poses: Tensor, factor: float) -> Tensor:
    """Poses (..., 18, 3) in the pixels of a canvas that is `factor` times as large."""
    return torch.cat([(poses[..., :2] + 0.5) * factor - 0.5, poses[..., 2:]], -1)


def _across_torso(there: Body, here: Body, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The step in the source (N, 2) for one pixel across the target's torso, and the `facing`.

    It takes shoulder to shoulder, and so mirrors the torso if the figure has turned round. Seen from the side the
    shoulders say little, and the step tends to the body's scale.
    """
    both, origin, goal, unit = there.seen * here.seen, there.bones, here.bones, here.unit
    shoulders = both[:, 2] * both[:, 5]
    hips = both[:, 8] * both[:, 11] * (1 - shoulders)
    wide_there, wide_here = (
        (x[:, 5] - x[:, 2]) * shoulders[:, None] + (x[:, 11] - x[:, 8]) * hips[:, None]
        for x in (there.points, here.points)
    )
    down_there, down_here = (x.vector[:, 0] / x.length[:, :1] for x in (origin, goal))
    width = (wide_here * _turned(down_here)).sum(1, keepdim=True)
    tilt = (wide_here * down_here).sum(1, keepdim=True) / goal.length[:, :1]
    doubt = (0.1 * unit[:, None]).square()
    step = width * (wide_there - tilt * origin.vector[:, 0]) + doubt * scale[:, None] * _turned(down_there)
    facing = (wide_there[:, 0] / (0.25 * unit * scale)).tanh() * (wide_here[:, 0] / (0.25 * unit)).tanh()
    return step / (width * width + doubt), facing


def _turned(vectors: Tensor) -> Tensor:
    """The vectors after a quarter turn, from down to the image's right."""
    return torch.stack([vectors[..., 1], -vectors[..., 0]], -1)


def _choose(which: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return torch.where(which.view(*which.shape, *[1] * (a.ndim - 2)) > 0, a, b)
