"""Gives a pose taken from someone else the build of the person in the photo, so that their picture is not stretched."""

from itertools import pairwise

import numpy as np

from gpa.data.poses.pose import Pose, points_of

_NECK, _HEAD, _HIPS, _PELVIS = 1, [0, 14, 15, 16, 17], [8, 11], 18
_CHAINS = (_NECK, 2, 3, 4), (_NECK, 5, 6, 7), (_NECK, _PELVIS), (_PELVIS, 8, 9, 10), (_PELVIS, 11, 12, 13)
_BUILD = 1.3  # the factor by which two people's bones may differ; what is beyond it is foreshortening


def with_own_build(poses: np.ndarray, body: Pose) -> np.ndarray:
    """The poses (n, 18, 3) with the bones' lengths of `body`, and with its head, tilted as theirs are."""
    theirs, own = _as_complex(poses), _as_complex(body[None])
    shifts = np.zeros_like(theirs)
    for start, end in (bone for chain in _CHAINS for bone in pairwise(chain)):
        bone, length = theirs[:, end] - theirs[:, start], abs(own[:, end] - own[:, start])
        stretch = np.clip(length / np.maximum(abs(bone), 1e-6), 1 / _BUILD, _BUILD)
        shifts[:, end] = shifts[:, start] + np.nan_to_num(bone * (stretch - 1))
    poses = poses.copy()
    poses[..., :2] += np.stack([shifts.real, shifts.imag], 2)[:, :_PELVIS] * (poses[..., 2:] > 0)

    head = own[0, _HEAD] - own[0, _NECK]
    for pose, points in zip(poses, theirs, strict=True):
        their_head = points[_HEAD] - points[_NECK]
        if (shared := np.isfinite(their_head * head))[0]:
            tilt = np.angle(their_head[shared].sum() * head[shared].sum().conj())
            placed = points[_NECK] + head * np.exp(0.5j * tilt)
            pose[_HEAD] = np.nan_to_num(np.column_stack([placed.real, placed.imag, body[_HEAD, 2]]))
    return poses


def _as_complex(poses: np.ndarray) -> np.ndarray:
    """The joints and then the pelvis as x + iy, (n, 19). Missing ones are NaN."""
    points = points_of(poses) @ (1, 1j)
    return np.column_stack([points, points[:, _HIPS].mean(1)])
