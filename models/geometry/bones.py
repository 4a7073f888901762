"""A pose as ten bones with a width: the torso, the head, and two for each arm and leg.

There are no matmuls here: mixed precision would round the coordinates by whole pixels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.data.canvas import Size
from gpa.data.poses.pose import JOINTS
from gpa.models.ops.constants import built_once, per_pixel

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
    distance: Tensor  # torso lengths from it
    gap: Tensor  # torso lengths outside its radius


class Skeleton(nn.Module):
    def __init__(self, size: Size) -> None:
        super().__init__()
        self.size = size
        self.members = _table([[[group.count(name)] for name in JOINTS] for group in _POINTS.values()])
        starts, ends, lengths, radii, front, other_side = zip(*_BONES, strict=True)
        self.ends = _table([[_index(name) for name in x] for x in (starts, ends)], torch.long)
        self.lengths, self.radii, self.front = _table(lengths), _table(radii), _table(front)
        self.other_side = _table(other_side, torch.long)
        below = [_BELOW.get(point, (point, 0.0)) for point in _POINTS]
        self.above = _table([_index(point) for point, _ in below], torch.long)
        self.drops = _table([(0.0, drop, 0.0) for _, drop in below])
        self.centre = _table([(side - 1) / 2 for side in size])
        self.end_on = _table([0.0, 1e-3])  # added to each bone, so that one seen end on still has a direction

    def forward(self, pose: Tensor) -> Body:
        """The bodies of poses (N, 18, 3)."""
        places, confidence = pose[:, None].split([2, 1], 3)
        joints = torch.where(confidence > 0, F.pad(places - self.centre, (0, 1), value=1), 0)
        sums = (self.members * joints).sum(2)
        points = sums / sums[..., 2:].clamp(min=1)  # x, y, and 1 if the point is present
        seen, bones, prior = points[..., 2], self._bones(points), 0.03  # without any bone, a third of the height
        measured = (bones.length * bones.seen).sum(1) + prior * self.size[1] / 3
        unit = measured / ((self.lengths * bones.seen).sum(1) + prior)
        is_seen, drops = points[..., 2:] > 0, self.drops * per_pixel(unit)
        for _ in range(_LONGEST_CHAIN):
            points = torch.where(is_seen, points, points[:, self.above] + drops)
        return Body(points[..., :2], seen, self._bones(points, bones.seen), unit)

    def surroundings(self, body: Body) -> Surroundings:
        bones, length = body.bones, per_pixel(body.bones.length)
        columns, rows = (centred_pixels(side, body.unit.device) for side in self.size)
        left, top = per_pixel(bones.start).unbind(2)
        dx, dy = per_pixel(bones.vector / bones.length[..., None]).unbind(2)
        x, y = columns - left, rows[:, None] - top
        down, across = torch.addcmul(x * dx, y, dy), torch.addcmul(x * dy, y, dx, value=-1)
        along = torch.minimum(down.clamp(min=0), length)
        beyond = down - along
        distance = torch.addcmul(beyond * beyond, across, across).sqrt() / body.unit.view(-1, 1, 1, 1)
        return Surroundings(along, beyond, across, distance, (distance - per_pixel(self.radii)).clamp(min=0))

    def silhouettes(self, pose: Tensor) -> Tensor:
        """Soft masks (N, 5, H, W) of the torso, head, arms, thighs and shins in poses. Guessed bones are faint."""
        body = self(pose)
        distance = self.surroundings(body).distance / per_pixel(self.radii)
        x = (1.4 - distance).clamp(0, 1) * per_pixel(2 * body.bones.seen + body.bones.present)
        parts = x[:, _TORSO], x[:, _HEAD], x[:, 2:6].amax(1), x[:, 6::2].amax(1), x[:, 7::2].amax(1)
        return torch.stack(parts, 3).permute(0, 3, 1, 2)

    def _bones(self, points: Tensor, seen: Tensor | None = None) -> Bones:
        """The bones between points (N, 20, 3). By default all that are present count as seen."""
        places, presence = points[:, self.ends].split([2, 1], 3)
        (start, end), present = places.unbind(1), presence.amin((1, 3))
        vector = _upright_head(end - start, points[:, _PELVIS : _PELVIS + 1, 2:]) + self.end_on
        length = vector.norm(dim=2).clamp(min=1e-4)
        return Bones(end - vector, vector, length, present if seen is None else seen, present)


@built_once
def centred_pixels(side: int, device: torch.device) -> Tensor:
    """The places (side,) of the pixels along one axis, from its centre."""
    return torch.arange(side, dtype=torch.float32, device=device) - (side - 1) / 2


@built_once
def pixel_places(height: int, width: int, device: torch.device) -> Tensor:
    """Each pixel's x and y from the centre, (2, H, W)."""
    return torch.stack(torch.meshgrid(centred_pixels(width, device), centred_pixels(height, device), indexing="xy"))


def _table(values: Sequence, dtype: torch.dtype = torch.float32) -> Tensor:
    """Constants that follow their module to its device, and are not stored with its weights."""
    return nn.Buffer(torch.tensor(values, dtype=dtype, device="cpu"), persistent=False)


def _upright_head(vectors: Tensor, has_torso: Tensor) -> Tensor:
    """A face beside the neck has more often turned than tilted, so the head's bone leans only half as far."""
    torso, head, limbs = vectors.split([1, 1, len(_BONES) - 2], 1)
    upright = -torso * (head.norm(dim=2, keepdim=True) / torso.norm(dim=2, keepdim=True).clamp(min=1e-4))
    return torch.cat([torso, torch.lerp(head, upright, 0.5 * has_torso), limbs], 1)


def cover(body: Body, around: Surroundings) -> Tensor:
    """The figure's mask (N, 1, H, W): 1 on the figure, and falling to 0 where even loose clothes would hardly reach."""
    gap = (around.gap + per_pixel(1 - body.bones.present)).amin(1, keepdim=True)
    return ((_MARGIN + _FADE - gap) / _FADE).clamp(0, 1)
