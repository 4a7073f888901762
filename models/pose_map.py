"""Where each target pixel lies in the source, as far as the two poses tell.

Each bone carries a frame of its own, so a sleeve turns with its arm and the torso beside it stays put. There are no
matmuls here: mixed precision would round the coordinates by whole pixels.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from gpa.data.canvas import Size
from gpa.data.pose import JOINTS

_POINTS: list[tuple[str, ...]] = [(name,) for name in JOINTS]
_POINTS += [("right_hip", "left_hip"), ("nose", "right_eye", "left_eye", "right_ear", "left_ear")]
_PELVIS, _FACE = 18, 19
# From and to; length and radius in torso lengths; how far in front it tends to be; the same bone on the other side.
_BONES = (
    (1, _PELVIS, 1.0, 0.30, 1, 0),
    (1, _FACE, 0.4, 0.20, 1, 1),
    (2, 3, 0.52, 0.11, 3, 4),
    (3, 4, 0.46, 0.10, 5, 5),
    (5, 6, 0.52, 0.11, 3, 2),
    (6, 7, 0.46, 0.10, 5, 3),
    (8, 9, 0.66, 0.18, 0, 8),
    (9, 10, 0.64, 0.13, 0, 9),
    (11, 12, 0.66, 0.18, 0, 6),
    (12, 13, 0.64, 0.13, 0, 7),
)
_EDGE = 0.05  # torso lengths over which a limb's hold on the pixels beside it fades
_FAR_WEIGHT = (_EDGE / 0.4) ** 4  # beyond 0.4 torso lengths from any limb, the whole body's shift and scale take over
_FAR_CONFIDENCE = 0.2


class Guidance(NamedTuple):
    """`position` (N, 2, H, W) is x and y in the source, in pixels from its centre. `confidence` (N, 1, H, W) is 0 to 1.

    `facing` (N,) is 1 if both figures face the same way, and −1 if one shows its front and the other its back.
    """

    position: Tensor
    confidence: Tensor
    facing: Tensor


class _Bones(NamedTuple):
    start: Tensor  # (N, bones, 2)
    vector: Tensor
    length: Tensor  # (N, bones)
    present: Tensor


class PoseMap(nn.Module):
    members: Tensor
    bones: Tensor
    links: Tensor

    def __init__(self, size: Size) -> None:
        super().__init__()
        self.size = size
        members = [[float(name in group) for name in JOINTS] for group in _POINTS]
        self.register_buffer("members", torch.tensor(members, device="cpu"), persistent=False)
        self.register_buffer("bones", torch.tensor([x[2:5] for x in _BONES], device="cpu").T, persistent=False)
        self.register_buffer("links", torch.tensor([(*x[:2], x[5]) for x in _BONES], device="cpu").T, persistent=False)

    def forward(self, source: Tensor, target: Tensor) -> Guidance:
        """From poses (N, 18, 3). With no joint in common the map is the identity, with confidence 0."""
        (width, height), (nominal, radius, front), other_side = self.size, self.bones, self.links[2]
        (there, seen), (here, wanted) = self._points(source), self._points(target)
        goal, own = self._bones(here, wanted), self._bones(there, seen)
        # A limb that the source hides is taken from its twin, mirrored.
        twin = (1 - own.present) * own.present[:, other_side]
        origin = _Bones(*(_choose(twin, x[:, other_side], x) for x in own))
        shared, both = goal.present * origin.present, seen * wanted

        prior = 0.01 * height
        scale = ((origin.length * shared).sum(1) + prior) / ((goal.length * shared).sum(1) + prior)
        unit = ((goal.length * goal.present).sum(1) + prior) / ((nominal * goal.present).sum(1) + 0.03)
        along = origin.vector / origin.length[..., None]
        torso, facing = _across_torso(there, here, both, origin, goal, scale, unit)
        mirror = (1 - 2 * twin) * torch.where(facing < 0, -1.0, 1.0)[:, None]
        across = torch.cat([torso[:, None], (_turned(along) * (scale[:, None] * mirror)[..., None])[:, 1:]], 1)

        def each(x: Tensor) -> Tensor:
            return x[..., None, None]

        columns = torch.arange(width, device=target.device) - (width - 1) / 2
        rows = torch.arange(height, device=target.device)[:, None] - (height - 1) / 2
        x, y = columns - each(goal.start[..., 0]), rows - each(goal.start[..., 1])
        dx, dy = (each(part) for part in (goal.vector / goal.length[..., None]).unbind(2))
        down, side = x * dx + y * dy, x * dy - y * dx  # (N, bones, H, W)
        on_bone = torch.minimum(down.clamp(min=0), each(goal.length))
        beyond = down - on_bone
        travelled = on_bone * each(origin.length / goal.length) + beyond * each(scale[:, None])

        gap = ((beyond * beyond + side * side).sqrt() / each(unit[:, None]) - each(radius)).clamp(min=0)
        nearness = (_EDGE / (gap + _EDGE)).square().square()  # 1 on the limb
        weights = each(goal.present) * nearness * (1 + each(front.exp() - 1) * nearness)
        known, total = weights * each(shared), weights.sum(1) + _FAR_WEIGHT
        sure = known.sum(1) / total
        count = both.sum(1, keepdim=True)
        shift = ((there - here * scale[:, None, None]) * both[..., None]).sum(1) / count.clamp(min=1)
        position = []
        for axis, pixels in enumerate((columns, rows)):
            local = each(origin.start[..., axis]) + travelled * each(along[..., axis]) + side * each(across[..., axis])
            position.append((known * local).sum(1) / total + (1 - sure) * (pixels * each(scale) + each(shift[:, axis])))
        inside = (position[0].abs() < width / 2 + 1) & (position[1].abs() < height / 2 + 1)
        far = _FAR_CONFIDENCE * each((count[:, 0] / 4).clamp(max=1)) * _FAR_WEIGHT / total
        return Guidance(torch.stack(position, 1), ((sure + far) * inside)[:, None], facing)

    def _points(self, pose: Tensor) -> tuple[Tensor, Tensor]:
        """The joints, the pelvis and the face (N, 20, 2), from the canvas's centre; and which of them are there."""
        weights = self.members * (pose[:, None, :, 2] > 0)
        centred = torch.stack([pose[..., axis] - (side - 1) / 2 for axis, side in enumerate(self.size)], 2)
        count = weights.sum(2)
        return (weights[..., None] * centred[:, None]).sum(2) / count.clamp(min=1)[..., None], count.clamp(max=1)

    def _bones(self, points: Tensor, present: Tensor) -> _Bones:
        start, end, _ = self.links
        vector = points[:, end] - points[:, start]
        vector = torch.stack([vector[..., 0], vector[..., 1] + 1e-3], 2)  # one seen end on still has a direction
        return _Bones(points[:, start], vector, vector.norm(dim=2).clamp(min=1e-4), present[:, start] * present[:, end])


def _across_torso(
    there: Tensor, here: Tensor, both: Tensor, origin: _Bones, goal: _Bones, scale: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor]:
    """The step in the source (N, 2) for one pixel across the target's torso, and the `facing`.

    It takes shoulder to shoulder, and so mirrors the torso if the figure has turned round. Seen from the side the
    shoulders say little, and the step tends to the body's scale.
    """
    shoulders = both[:, 2] * both[:, 5]
    hips = both[:, 8] * both[:, 11] * (1 - shoulders)
    wide_there, wide_here = (
        (x[:, 5] - x[:, 2]) * shoulders[:, None] + (x[:, 11] - x[:, 8]) * hips[:, None] for x in (there, here)
    )
    down_there, down_here = (x.vector[:, 0] / x.length[:, :1] for x in (origin, goal))
    width = (wide_here * _turned(down_here)).sum(1, keepdim=True)
    tilt = (wide_here * down_here).sum(1, keepdim=True) / goal.length[:, :1]
    doubt = (0.1 * unit[:, None]).square()
    step = width * (wide_there - tilt * origin.vector[:, 0]) + doubt * scale[:, None] * _turned(down_there)
    facing = (wide_there[:, 0] / (0.25 * unit * scale)).tanh() * (wide_here[:, 0] / (0.25 * unit)).tanh()
    return step / (width * width + doubt), facing


def _turned(vectors: Tensor) -> Tensor:
    """By a quarter turn, from down to the image's right."""
    return torch.stack([vectors[..., 1], -vectors[..., 0]], -1)


def _choose(which: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return torch.where(which.view(*which.shape, *[1] * (a.ndim - 2)) > 0, a, b)
