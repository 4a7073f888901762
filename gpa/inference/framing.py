"""Moves and scales figures: into the frame that training used, and onto another figure's body.

Poses here are sequences (n, 18, 3), of one pose for a still image. A whole sequence gets one scale and one shift.
"""

import warnings
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gpa.data.canvas import Box, Placement, Size
from gpa.data.dataset_framing import DatasetFraming
from gpa.data.poses.pose import LIMBS, Pose, make_pose, points_of
from gpa.errors import UserError
from gpa.inference.photo.rig import ARMS, HEAD, LEGS, NECK, PELVIS, joints_of

_BODY_LIMBS = (1, 8), (1, 11), (2, 3), (3, 4), (5, 6), (6, 7), (8, 9), (9, 10), (11, 12), (12, 13)
_BODY = [LIMBS.index(limb) for limb in _BODY_LIMBS]
_BODY_WEIGHTS = np.array([3, 3, *[1] * 8])  # the torso is seldom foreshortened
_TRUNK = [1, 2, 5, 8, 11]
_PARTS = (HEAD, [1, 2, 5], [8, 11], [9, 12], [10, 13])  # head, shoulders, hips, knees, ankles
_CHAINS = [NECK, PELVIS], *([NECK, *arm] for arm in ARMS), *([PELVIS, *leg] for leg in LEGS)
_BUILD = 1.3  # the factor by which two people's bones may differ; what is beyond it is foreshortening
_MARGIN = 0.02  # of the picture's height, around the outermost joints
_MOST_EXAMPLES = 24
_MAX_CROP_PIXELS = 400_000_000


@dataclass(frozen=True)
class Move:
    scale: float
    shift: np.ndarray

    def __call__(self, poses: np.ndarray) -> np.ndarray:
        return make_pose(poses[..., :2] * self.scale + self.shift, poses[..., 2])


def onto(poses: np.ndarray, body: np.ndarray) -> Move:
    """Gives the figure the size of `body`'s limbs, and stands its trunk where `body`'s is."""
    own, theirs = _limb_lengths(poses), _limb_lengths(body)
    scale = 1.0
    for limbs, weights in ((_BODY, _BODY_WEIGHTS), (slice(None), np.ones(len(LIMBS)))):
        if (shared := (own[limbs] > 0) & (theirs[limbs] > 0)).any():
            scale = float((theirs[limbs] * weights)[shared].sum() / (own[limbs] * weights)[shared].sum())
            break
    own, theirs = _typical(points_of(poses)), _typical(points_of(body))
    shared = ~np.isnan(own + theirs).any(1)
    joints = next((x for x in (shared & np.isin(np.arange(len(shared)), _TRUNK), shared) if x.any()), slice(None))
    return Move(scale, np.nanmean(theirs[joints], 0) - scale * np.nanmean(own[joints], 0))


def fitted_in_photo(poses: np.ndarray, body: Pose, size: Size) -> np.ndarray:
    """The poses with `body`'s size, place and build, each shifted as far as keeps the head in its photo."""
    poses = with_own_build(onto(poses, body[None])(poses), body)
    hips = _typical(points_of(body[None]) - points_of(poses))[[8, 11]].mean(0)  # what does not change stays in place
    poses = Move(1, np.nan_to_num(hips))(poses)
    heads, own = _heads(poses), _heads(body[None])[0]
    shifts = np.nan_to_num(np.clip(0, np.fmin(own[0], 0) - heads[:, 0], np.fmax(own[1], size) - heads[:, 1]))
    return make_pose(poses[..., :2] + shifts[:, None], poses[..., 2])


def _heads(poses: np.ndarray) -> np.ndarray:
    """The corners (n, 2, 2) of a box around each head with its hair, or NaN."""
    points = points_of(poses)
    reach = 0.9 * np.linalg.norm(points[:, :1] - points[:, NECK, None], axis=2, keepdims=True)
    return points[:, :1] + reach * np.array([[-0.6, -1], [0.6, 1]])


def with_own_build(poses: np.ndarray, body: Pose) -> np.ndarray:
    """The poses (n, 18, 3) with the bones' lengths of `body`, and with its head, tilted as theirs are."""
    theirs, own = joints_of(poses), joints_of(body[None])
    shifts = np.zeros_like(theirs)
    for start, end in (bone for chain in _CHAINS for bone in pairwise(chain)):
        bone, length = theirs[:, end] - theirs[:, start], abs(own[:, end] - own[:, start])
        stretch = np.clip(length / np.maximum(abs(bone), 1e-6), 1 / _BUILD, _BUILD)
        shifts[:, end] = shifts[:, start] + np.nan_to_num(bone * (stretch - 1))
    poses = poses.copy()
    poses[..., :2] += np.stack([shifts.real, shifts.imag], 2)[:, :PELVIS] * (poses[..., 2:] > 0)

    head = own[0, HEAD] - own[0, NECK]
    for pose, points in zip(poses, theirs, strict=True):
        their_head = points[HEAD] - points[NECK]
        if (shared := np.isfinite(their_head * head))[0]:
            tilt = np.angle(their_head[shared].sum() * head[shared].sum().conj())
            lean = np.nan_to_num(np.angle((points[PELVIS] - points[NECK]) * (own[0, PELVIS] - own[0, NECK]).conj()))
            placed = points[NECK] + head * np.exp(0.5j * np.angle(np.exp(1j * (tilt - lean))) + 1j * lean)
            pose[HEAD] = np.nan_to_num(np.column_stack([placed.real, placed.imag, body[HEAD, 2]]))
    return poses


def as_in_training(poses: np.ndarray, framing: DatasetFraming, canvas_size: Size) -> Move:
    """The move that puts poses on the canvas like training figures with the same parts, and wholly in the picture."""
    differences = (parts_shown(framing.examples[:, None]) != parts_shown(poses)).sum(1)
    alike = framing.examples[differences == differences.min()][:_MOST_EXAMPLES]
    moves = [onto(poses[:: 1 + len(poses) // 200], example[None]) for example in alike]
    scale = float(np.median([move.scale for move in moves]))
    trunk = _TRUNK if (poses[:, _TRUNK, 2] > 0).any() else slice(None)
    centre = np.nanmean(_typical(points_of(poses))[trunk], 0)
    place = np.median([move.scale * centre + move.shift for move in moves], 0)

    (low, high), (first, last) = _extent(poses), np.reshape(framing.picture(canvas_size), (2, 2)) - 0.5
    first, last = first + (margin := _MARGIN * (last[1] - first[1])), last - margin
    scale = min(scale, *((last - first) / np.maximum(high - low, 1e-6)))
    return Move(scale, np.clip(place - scale * centre, first - scale * low, last - scale * high))


def crop_for(move: Move, size: Size, canvas_size: Size, picture: Box, name: str) -> Placement:
    """The part of a photo that `move` takes to the `picture`."""
    corners = (np.reshape(picture, (2, 2)) - 0.5 - move.shift) / move.scale + 0.5
    (left, top), (right, bottom) = corners.round().astype(int).tolist()
    if not (right > left and bottom > top and (right - left) * (bottom - top) <= _MAX_CROP_PIXELS):
        raise UserError(f"{name}: its keypoints give no sensible frame. Check that they are this person's.")
    return Placement(size, (left, top, right, bottom), canvas_size, picture)


def parts_shown(poses: np.ndarray) -> np.ndarray:
    """Which of the `_PARTS` most of the poses (..., n, 18, 3) have."""
    return np.stack([(poses[..., joints, 2] > 0).any(-1).mean(-1) >= 0.5 for joints in _PARTS], -1)


def lies_within(poses: np.ndarray, picture: Box) -> bool:
    low, high = _extent(poses)
    return bool((low >= np.subtract(picture[:2], 0.5)).all() and (high <= np.subtract(picture[2:], 0.5)).all())


def _typical(values: np.ndarray) -> np.ndarray:
    if len(values) == 1:
        return values[0]
    with warnings.catch_warnings(action="ignore"):  # a joint that no frame has stays NaN
        return np.nanmedian(values, 0)


def _limb_lengths(poses: np.ndarray) -> np.ndarray:
    starts, ends = np.transpose(LIMBS)
    return _typical(np.linalg.norm(points_of(poses[:, starts]) - points_of(poses[:, ends]), axis=2))


def _extent(poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Percentiles, so that one stray detection does not shrink a whole animation, in which whole heads count."""
    points = np.concatenate([points_of(poses), _heads(poses)], 1) if len(poses) > 1 else points_of(poses)
    return np.percentile(np.nanmin(points, 1), 1, axis=0), np.percentile(np.nanmax(points, 1), 99, axis=0)
