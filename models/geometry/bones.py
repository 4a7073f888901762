"""A pose as ten bones with a width: the torso, the head, and two for each arm and leg.

There are no matmuls here: mixed precision would round the coordinates by whole pixels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from gpa.data.canvas import Size
from gpa.data.poses.pose import JOINTS

_POINTS: dict[str, tuple[str, ...]] = {name: (name,) for name in JOINTS}  # each is the mean of some joints
_POINTS["pelvis"] = "right_hip", "left_hip"
_POINTS["face"] = "nose", "right_eye", "left_eye", *("right_ear", "left_ear") * 3  # in profile, an ear is the middle
_index = list(_POINTS).index
_PELVIS = _index("pelvis")
_TORSO, _HEAD = 0, 1


class _Bone(NamedTuple):
    start: str  # among _POINTS
    end: str
    length: float  # in torso lengths
    radius: float
    front: float  # how far in front of the others it tends to be
    other_side: int  # the same bone there, among _BONES


_BONES = (
    _Bone("neck", "pelvis", length=1.0, radius=0.30, front=1, other_side=_TORSO),
    _Bone("neck", "face", length=0.4, radius=0.20, front=1, other_side=_HEAD),
    _Bone("right_shoulder", "right_elbow", length=0.52, radius=0.11, front=3, other_side=4),
    _Bone("right_elbow", "right_wrist", length=0.46, radius=0.10, front=5, other_side=5),
    _Bone("left_shoulder", "left_elbow", length=0.52, radius=0.11, front=3, other_side=2),
    _Bone("left_elbow", "left_wrist", length=0.46, radius=0.10, front=5, other_side=3),
    _Bone("right_hip", "right_knee", length=0.66, radius=0.18, front=0, other_side=8),
    _Bone("right_knee", "right_ankle", length=0.64, radius=0.13, front=0, other_side=9),
    _Bone("left_hip", "left_knee", length=0.66, radius=0.18, front=0, other_side=6),
    _Bone("left_knee", "left_ankle", length=0.64, radius=0.13, front=0, other_side=7),
)
# A cropped photo lacks the lower joints. Each is guessed to lie so many torso lengths below another.
_BELOW = {x.end: (x.start, x.length) for x in _BONES if x.end.endswith(("pelvis", "knee", "ankle"))}
_BELOW |= {"right_hip": ("pelvis", 0.0), "left_hip": ("pelvis", 0.0)}
SILHOUETTES = 5
_LONGEST_CHAIN = 4  # from the neck to an ankle
_MARGIN, _FADE = 0.1, 0.25  # torso lengths beyond a bone's radius: surely the figure, then less and less so


class Bones(NamedTuple):
    """Bones in pixels from the canvas's centre. `seen` is 1 where a pose has both ends; `present` counts guesses."""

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
    def __init__(self, size: Size) -> None:
        super().__init__()
        self.size = size
        self.members = _table([[group.count(name) for name in JOINTS] for group in _POINTS.values()])
        starts, ends, lengths, radii, front, other_side = zip(*_BONES, strict=True)
        self.starts, self.ends = (_table([_index(name) for name in x], torch.long) for x in (starts, ends))
        self.lengths, self.radii, self.front = _table(lengths), _table(radii), _table(front)
        self.other_side = _table(other_side, torch.long)
        below = [_BELOW.get(point, (point, 0.0)) for point in _POINTS]
        self.above = _table([_index(point) for point, _ in below], torch.long)
        self.drops = _table([(0.0, drop) for _, drop in below])

    def forward(self, pose: Tensor) -> Body:
        """The bodies of poses (N, 18, 3)."""
        weights = self.members * (pose[:, None, :, 2] > 0)
        centred = torch.stack([pose[..., axis] - (side - 1) / 2 for axis, side in enumerate(self.size)], 2)
        count = weights.sum(2)
        points = (weights[..., None] * centred[:, None]).sum(2) / count.clamp(min=1)[..., None]
        present = seen = count.clamp(max=1)
        bones, prior = self._bones(points, seen, seen), 0.03  # without any bone, a third of the height
        measured = (bones.length * bones.seen).sum(1) + prior * self.size[1] / 3
        unit = measured / ((self.lengths * bones.seen).sum(1) + prior)
        for _ in range(_LONGEST_CHAIN):
            guessed = points[:, self.above] + self.drops * unit[:, None, None]
            points = torch.where(present[..., None] > 0, points, guessed)
            present = torch.maximum(present, present[:, self.above])
        return Body(points, seen, self._bones(points, seen, present), unit)

    def pixels(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The pixels' x (W,) and y (H, 1), from the canvas's centre."""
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
        return Surroundings(along, beyond, across, (distance - per_pixel(self.radii)).clamp(min=0))

    def silhouettes(self, pose: Tensor) -> Tensor:
        """Soft masks (N, 5, H, W) of the torso, head, arms, thighs and shins in poses. Guessed bones are faint."""
        body = self(pose)
        around, radii = self.surroundings(body), per_pixel(body.unit[:, None] * self.radii)
        distance = (around.beyond.square() + around.across.square()).sqrt() / radii
        x = (1.4 - distance).clamp(0, 1) * per_pixel(2 * body.bones.seen + body.bones.present)
        parts = x[:, _TORSO], x[:, _HEAD], x[:, 2:6].amax(1), x[:, 6::2].amax(1), x[:, 7::2].amax(1)
        return torch.stack(parts, 3).permute(0, 3, 1, 2)

    def _bones(self, points: Tensor, seen: Tensor, present: Tensor) -> Bones:
        start, end = self.starts, self.ends
        vector = _upright_head(points[:, end] - points[:, start], present[:, _PELVIS])
        vector = torch.stack([vector[..., 0], vector[..., 1] + 1e-3], 2)  # one seen end on still has a direction
        length = vector.norm(dim=2).clamp(min=1e-4)
        return Bones(points[:, end] - vector, vector, length, *(x[:, start] * x[:, end] for x in (seen, present)))


def _table(values: Sequence, dtype: torch.dtype = torch.float32) -> Tensor:
    """Constants that follow their module to its device, and are not stored with its weights."""
    return nn.Buffer(torch.tensor(values, dtype=dtype, device="cpu"), persistent=False)


def _upright_head(vectors: Tensor, has_torso: Tensor) -> Tensor:
    """A face beside the neck has more often turned than tilted, so the head's bone leans only half as far."""
    torso, head = vectors[:, _TORSO], vectors[:, _HEAD]
    upright = -torso * (head.norm(dim=1) / torso.norm(dim=1).clamp(min=1e-4))[:, None]
    head = torch.lerp(head, upright, 0.5 * has_torso[:, None])
    return torch.cat([vectors[:, :_HEAD], head[:, None], vectors[:, _HEAD + 1 :]], 1)


def cover(body: Body, around: Surroundings) -> Tensor:
    """The figure's mask (N, 1, H, W): 1 on the figure, and falling to 0 where even loose clothes would hardly reach."""
    gap = (around.gap + per_pixel(1 - body.bones.present)).amin(1, keepdim=True)
    return ((_MARGIN + _FADE - gap) / _FADE).clamp(0, 1)


def per_pixel(x: Tensor) -> Tensor:
    """Values (...) as (..., 1, 1), so that they broadcast over an image's pixels."""
    return x[..., None, None]
