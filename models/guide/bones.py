"""A pose as ten bones with a width: the torso, the head, and two for each arm and leg.

There are no matmuls here: mixed precision would round the coordinates by whole pixels.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from gpa.data.canvas import Size
from gpa.data.poses.pose import JOINTS

_POINTS: list[tuple[str, ...]] = [(name,) for name in JOINTS]
_POINTS += [("right_hip", "left_hip")]
_POINTS += [("nose", "right_eye", "left_eye", *("right_ear", "left_ear") * 3)]  # in profile, an ear is the middle
_PELVIS, _FACE = 18, 19
_TORSO, _HEAD = 0, 1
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
# A cropped photo lacks the lower joints. Each is guessed to lie so many torso lengths below another.
_BELOW = {
    _PELVIS: (1, 1.0),
    8: (_PELVIS, 0),
    11: (_PELVIS, 0),
    9: (8, 0.66),
    12: (11, 0.66),
    10: (9, 0.64),
    13: (12, 0.64),
}
_LONGEST_CHAIN = 4  # from the neck to an ankle
_MARGIN, _FADE = 0.1, 0.25  # torso lengths beyond a bone's radius: surely the figure, then less and less so


class Bones(NamedTuple):
    """In pixels from the canvas's centre. `seen` is 1 where the pose has both ends; `present` counts guesses too."""

    start: Tensor  # (N, bones, 2)
    vector: Tensor
    length: Tensor  # (N, bones)
    seen: Tensor
    present: Tensor


class Body(NamedTuple):
    points: Tensor  # (N, 20, 2): the joints, the pelvis and the face
    seen: Tensor  # (N, 20)
    bones: Bones
    unit: Tensor  # (N,): the torso's length, judged by all the bones


class Surroundings(NamedTuple):
    """Each pixel in each bone's frame, (N, bones, H, W)."""

    along: Tensor  # pixels to the nearest point of the bone
    beyond: Tensor  # pixels past its ends
    across: Tensor  # pixels to its side
    gap: Tensor  # torso lengths outside its radius


class Skeleton(nn.Module):
    members: Tensor
    measures: Tensor
    links: Tensor
    above: Tensor
    drops: Tensor

    def __init__(self, size: Size) -> None:
        super().__init__()
        self.size = size
        below = [_BELOW.get(point, (point, 0)) for point in range(len(_POINTS))]
        tables: dict[str, list] = {
            "members": [[float(group.count(name)) for name in JOINTS] for group in _POINTS],
            "measures": [[float(bone[n]) for bone in _BONES] for n in (2, 3, 4)],
            "links": [[bone[n] for bone in _BONES] for n in (0, 1, 5)],
            "above": [point for point, _ in below],
            "drops": [(0.0, drop) for _, drop in below],
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.tensor(table, device="cpu"), persistent=False)

    @property
    def front(self) -> Tensor:
        return self.measures[2]

    @property
    def other_side(self) -> Tensor:
        return self.links[2]

    def forward(self, pose: Tensor) -> Body:
        """From poses (N, 18, 3)."""
        weights = self.members * (pose[:, None, :, 2] > 0)
        centred = torch.stack([pose[..., axis] - (side - 1) / 2 for axis, side in enumerate(self.size)], 2)
        count = weights.sum(2)
        points = (weights[..., None] * centred[:, None]).sum(2) / count.clamp(min=1)[..., None]
        present = seen = count.clamp(max=1)
        bones, prior = self._bones(points, seen, seen), 0.03  # without any bone, a third of the height
        unit = ((bones.length * bones.seen).sum(1) + prior * self.size[1] / 3) / (
            (self.measures[0] * bones.seen).sum(1) + prior
        )
        for _ in range(_LONGEST_CHAIN):
            points = torch.where(
                present[..., None] > 0, points, points[:, self.above] + self.drops * unit[:, None, None]
            )
            present = torch.maximum(present, present[:, self.above])
        return Body(points, seen, self._bones(points, seen, present), unit)

    def pixels(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """x (W,) and y (H, 1), from the canvas's centre."""
        x, y = (torch.arange(side, device=like.device) - (side - 1) / 2 for side in self.size)
        return x, y[:, None]

    def surroundings(self, body: Body) -> Surroundings:
        bones, (columns, rows) = body.bones, self.pixels(body.unit)
        x, y = columns - per_pixel(bones.start[..., 0]), rows - per_pixel(bones.start[..., 1])
        dx, dy = (per_pixel(part) for part in (bones.vector / bones.length[..., None]).unbind(2))
        down, across = x * dx + y * dy, x * dy - y * dx
        along = torch.minimum(down.clamp(min=0), per_pixel(bones.length))
        beyond = down - along
        distance = (beyond * beyond + across * across).sqrt() / per_pixel(body.unit[:, None])
        return Surroundings(along, beyond, across, (distance - per_pixel(self.measures[1])).clamp(min=0))

    def _bones(self, points: Tensor, seen: Tensor, present: Tensor) -> Bones:
        start, end, _ = self.links
        vector = _upright_head(points[:, end] - points[:, start], present[:, _PELVIS])
        vector = torch.stack([vector[..., 0], vector[..., 1] + 1e-3], 2)  # one seen end on still has a direction
        length = vector.norm(dim=2).clamp(min=1e-4)
        return Bones(points[:, end] - vector, vector, length, *(x[:, start] * x[:, end] for x in (seen, present)))


def _upright_head(vectors: Tensor, has_torso: Tensor) -> Tensor:
    """A face beside the neck has more often turned than tilted, so the head's bone leans only half as far."""
    torso, head = vectors[:, _TORSO], vectors[:, _HEAD]
    upright = -torso * (head.norm(dim=1) / torso.norm(dim=1).clamp(min=1e-4))[:, None]
    head = torch.lerp(head, upright, 0.5 * has_torso[:, None])
    return torch.cat([vectors[:, :_HEAD], head[:, None], vectors[:, _HEAD + 1 :]], 1)


def cover(body: Body, around: Surroundings) -> Tensor:
    """(N, 1, H, W): 1 on the figure, and falling to 0 where even loose clothes would hardly reach."""
    gap = (around.gap + per_pixel(1 - body.bones.present)).amin(1, keepdim=True)
    return ((_MARGIN + _FADE - gap) / _FADE).clamp(0, 1)


def per_pixel(x: Tensor) -> Tensor:
    """The same for each pixel."""
    return x[..., None, None]
