"""The one check of a pose, which every command makes: is it a body, and does it belong to its photo?"""

import numpy as np

from gpa.data.canvas import Size
from gpa.data.poses.pose import LIMBS, Pose, extent, points_of

IMPLAUSIBLE = (
    "the skeleton looks implausible, as if its joints were in an order that gpa does not read, such as Human3.6M's. If "
    "it is BODY_25B, set the order to body25b."
)
_STRETCHED = 2.5  # times its usual length, from which a limb is no limb


def looks_scrambled(pose: Pose) -> bool:
    """Whether a pose looks like one in another order: with eyes as the neck and a shoulder, or with legs as eyes."""
    points = points_of(pose)

    def distance(a: int, b: int) -> float:  # NaN, which compares as false, if either is missing
        return float(np.linalg.norm(points[a] - points[b]))

    to_shoulder, torso = distance(1, 5), np.max([distance(1, 8), distance(1, 11), distance(2, 5)])
    neck_in_face = distance(1, 0) < 0.35 * to_shoulder and distance(1, 2) < 0.5 * to_shoulder
    limit = np.fmin(3 * max(distance(1, 0), to_shoulder), 0.33 * torso)
    return neck_in_face or any(distance(0, eye) > limit for eye in (14, 15))


def share_outside(pose: Pose, size: Size) -> float:
    """The share of a pose's joints that lie clearly outside a photo of that size."""
    joints = pose[pose[:, 2] > 0, :2] / size
    return float((abs(joints - 0.5) > 0.55).any(1).mean()) if len(joints) else 0.0


def misfit(pose: Pose, size: Size) -> str | None:
    """Why the pose may not be that of a photo of this size."""
    joints, photo = pose[pose[:, 2] > 0, :2] / size, f"its {size[0]} × {size[1]} px"
    if (outside := share_outside(pose, size)) > 0.25:
        return f"{round(outside * len(joints))} of {len(joints)} joints lie outside {photo}."
    if len(joints) > 8 and np.max(joints) < 0.45:
        return f"all joints lie in the top left of {photo}, as if they were found on a smaller copy."
    return None


def without_strays(poses: np.ndarray) -> np.ndarray:
    """A sequence (n, 18, 3) without the joints that, in some frame, stretch their limbs out of all proportion."""
    if len(poses) < 3:
        return poses
    points, (starts, ends) = points_of(poses), np.transpose(LIMBS)
    lengths = np.ma.masked_invalid(np.linalg.norm(points[:, starts] - points[:, ends], axis=2))
    usual = np.ma.median(lengths, 0)
    zoom = np.ma.median(lengths / usual, 1)[:, None]  # the figure may come closer
    size = np.median([extent(pose) for pose in poses if pose[:, 2].any()] or 0)
    long = (lengths > zoom * np.ma.maximum(_STRETCHED * usual, 0.6 * size)).filled(False)
    # Of a long limb's ends, the stray one lies further from the rest of the figure.
    known = np.ma.masked_invalid(points)
    away = np.linalg.norm((known - np.ma.median(known, 1)[:, None]).filled(0), axis=2)
    frames, limbs = np.nonzero(long)
    strays = np.where(away[frames, starts[limbs]] > away[frames, ends[limbs]], starts[limbs], ends[limbs])
    poses = poses.copy()
    poses[frames, strays] = 0
    return poses
