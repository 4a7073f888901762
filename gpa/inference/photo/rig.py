"""A figure's skeleton, and how its flesh follows it. Points are x + iy in pixels; lengths are in torso lengths."""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np

from gpa.data.poses.pose import OTHER_SIDE, Pose, points_of
from gpa.inference.photo.lattice import ramp

NECK, PELVIS, FACE = 1, 18, 19
ARMS, LEGS = ([2, 3, 4], [5, 6, 7]), ([8, 9, 10], [11, 12, 13])
_CORNERS, HEAD = [2, 5, 8, 11], [0, 14, 15, 16, 17]
# Each bone's end and start, and its vector in a standing figure.
_ENDS, _STARTS = [PELVIS, FACE, *range(2, 14)], [NECK, NECK, NECK, 2, 3, NECK, 5, 6, PELVIS, 8, 9, PELVIS, 11, 12]
_STANDING = np.array([1j, -0.4j, -0.33, 0.52j, 0.46j, 0.33, 0.52j, 0.46j, -0.2, 0.72j, 0.7j, 0.2, 0.72j, 0.7j])
_BEND = 0.13  # to either side of a joint, over which it bends
_MOST_SHRUG = 0.2  # by which a shoulder or a hip may shift on the trunk
_MOST_NARROWING = 0.15  # the share of their width that the shoulders or the hips may lose


@dataclass(frozen=True)
class Rig:
    """A pose's 18 joints, its pelvis and its face. Those that are not `seen` are guessed."""

    joints: np.ndarray
    seen: np.ndarray
    torso: float  # its length in pixels, as all the bones suggest

    @staticmethod
    def of(pose: Pose, like: "Rig | None" = None) -> "Rig":
        """Bones that the pose lacks are as in the rig `like`, or else as in a standing figure."""
        points = joints_of(pose)
        joints = np.append(points, np.nanmean(points[HEAD]) if pose[HEAD, 2].any() else np.nan)
        bones = (like.joints[_ENDS] - like.joints[_STARTS]) / like.torso if like else _STANDING
        sizes = abs(joints[_ENDS] - joints[_STARTS]) / np.maximum(abs(bones), 1e-6)
        sizes = sizes.repeat(np.ceil(4 * abs(_STANDING) ** 2).astype(int))  # long bones count for more
        torso = max(4.0, float(np.nanpercentile(sizes, 60) if np.isfinite(sizes).any() else 2 * np.nanstd(points)))
        torso = like.torso if like and 0.8 < torso / like.torso < 1.25 else torso  # bones tilt, and nobody grows
        seen = np.isfinite(joints)
        joints[NECK] = joints[NECK] if seen[NECK] else np.nanmean(points.real) + 1j * np.nanmin(points.imag)
        for end, start, bone in zip(_ENDS, _STARTS, bones, strict=True):
            joints[end] = joints[end] if seen[end] else joints[start] + torso * bone
        return Rig(np.where(np.isnan(joints), joints[FACE], joints), seen, torso)

    def bone(self, start: int = NECK, end: int = PELVIS) -> complex:
        return complex(self.joints[end] - self.joints[start]) or 1e-3j

    def local(self, points: np.ndarray, start: int = NECK, end: int = PELVIS) -> np.ndarray:
        """The points in a bone's frame: x along it from its start, and y across."""
        return (points - complex(self.joints[start])) * (1 / (_unit(self.bone(start, end)) * self.torso))

    def distance(self, points: np.ndarray, *chain: int, beyond: float = 0.0) -> np.ndarray:
        """From a joint or a chain of bones, which goes on `beyond` its last joint."""
        *ends, last = self.joints[list(chain)].tolist()
        ends = [*ends, last + beyond * self.torso * _unit(last - ends[-1])] if ends else [last, last]
        return reduce(np.minimum, (to_line(points, *x) for x in pairwise(ends))) / self.torso

    def from_wrist(self, points: np.ndarray, arm: list[int]) -> np.ndarray:
        """The points in a hand's frame: x towards the fingertips, and y away from the body."""
        local = -self.local(points, arm[2], arm[1])
        return local if self.local(self.joints[arm[0]]).imag > 0 else local.conj()

    def between_legs(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From 0 on the right leg's bones to 1 on the left one's; and how far below the hips."""
        right, left = (self.local(points, *leg[:2]).real for leg in LEGS)
        legs, across = self.joints[np.array(LEGS)], _unit(self.bone(8, 11) + self.bone(9, 12) / 2) * self.torso
        ends = [np.interp((right + left) * self.torso / 2, np.cumsum([0, *abs(np.diff(x))]), x) / across for x in legs]
        side = ramp((2 * points / across - sum(ends)).real / (ends[1] - ends[0]).real.clip(0.3), -1, 1)
        return side, right + side * (left - right)

    def bend(self, limb: list[int]) -> float:
        """The signed angle by which an elbow or a knee is not straight."""
        return float(np.angle(self.bone(*limb[1:]) / self.bone(*limb[:2])))

    def breadth(self) -> float:
        """The shoulders' width: positive from the front, and negative from behind."""
        return float(np.diff(self.local(self.joints[[5, 2]]).imag)[0])

    def move_body(self, points: np.ndarray, new: "Rig", side: int | None = None) -> np.ndarray:
        """The trunk, head and legs. Cloth stretches between the legs, unless it follows one `side`."""
        (left, depth), up = self.between_legs(points), -self.local(points).real
        left += 0 if side is None else ramp(depth, 0.2, 0.34) * (side - left)
        right_leg, left_leg = (self._move_limb(points, new, leg, ramp(depth, -0.2, 0.3)) for leg in LEGS)
        head = self._move_limb(points, new, [NECK, FACE], ramp(up, 0.02, 0.22))
        return np.where(up > 0, head, right_leg + left * (left_leg - right_leg))

    def move_arm(
        self, points: np.ndarray, new: "Rig", arm: list[int], mirrored: bool = False, rolled: bool = False
    ) -> np.ndarray:
        """An arm's points, or if `mirrored` the other's, to its new place. If `rolled`, it turns over on its axis."""
        if mirrored:
            mirror = replace(self, joints=self.joints[[*OTHER_SIDE, PELVIS, FACE]].conj())
            return mirror.move_arm(points.conj(), new, arm, rolled=rolled)
        if rolled:
            shoulder, turn, joints = self.joints[arm[0]], _unit(self.bone(*arm[:2])) ** 2, self.joints.copy()
            joints[arm[2]], points = (shoulder + turn * (x - shoulder).conj() for x in (joints[arm[2]], points))
            return replace(self, joints=joints).move_arm(points, new, arm)
        local = self.local(points, *arm[:2])
        return self._move_limb(points, new, arm, np.maximum(ramp(local.real, -0.1, 0.1), ramp(abs(local), 0.2, 0.3)))

    def move_load(self, points: np.ndarray, new: "Rig", arm: list[int]) -> np.ndarray:
        """What hangs from a hand goes with it, and stays upright."""
        old, grip = (x.joints[arm[2]] + 0.35 * x.bone(*arm[1:]) for x in (self, new))
        return grip + (points - old) * new.torso / self.torso

    def _move_trunk(self, points: np.ndarray, new: "Rig") -> np.ndarray:
        """Where the points go with the spine, and then with the shoulders and hips."""

        def with_spine(points: np.ndarray) -> np.ndarray:
            local, length = self.local(points), abs(self.bone()) / self.torso
            stretch = (local.real / length).clip(0, 1) * (abs(new.bone()) - length * new.torso)
            return new.joints[NECK] + _unit(new.bone()) * (local * new.torso + stretch)

        shifts = (new.joints[_CORNERS] - with_spine(self.joints[_CORNERS])) * (self.seen & new.seen)[_CORNERS]
        shifts /= np.maximum(1, abs(shifts) / (_MOST_SHRUG * new.torso))
        spans, stretches = (np.diff(x.reshape(2, 2)) for x in (with_spine(self.joints[_CORNERS]), shifts))
        shifts /= np.maximum(1, -(stretches / (spans + 1e-3)).real / _MOST_NARROWING).repeat(2)
        local, corners = self.local(points), self.local(self.joints[_CORNERS]).imag.reshape(2, 2)
        shares = (0.5 + (local.imag - (a + b) / 2) * (b - a) / (0.002 + (b - a) ** 2) for a, b in corners)
        top, bottom = (a + x.clip(0, 1) * (b - a) for x, (a, b) in zip(shares, shifts.reshape(2, 2), strict=True))
        return with_spine(points) + top + (local.real * self.torso / abs(self.bone())).clip(0, 1) * (bottom - top)

    def _move_limb(self, points: np.ndarray, new: "Rig", chain: list[int], root: np.ndarray) -> np.ndarray:
        """Where the points go with one or two bones. `root`, from 0 to 1, is how far each has left the trunk."""
        bones = [self.bone(*ends) for ends in pairwise(chain)]
        halfway = _unit(_unit(bones[0]) + _unit(bones[-1]))
        local = (points - self.joints[chain[1]]) / (halfway * self.torso)
        width = np.minimum(_BEND, 0.01 + 0.6 * abs(local) * (_unit(bones[-1]) / halfway).real)
        shares = [root, root * ramp(local.real / width, -1, 1)][: len(bones)]  # of each turn, which keeps joints round
        pivot, moved = self._move_trunk(self.joints[chain[0]], new), self._move_trunk(points, new)
        turn, parent = _unit(new.bone() / self.bone()) * new.torso / self.torso, new.bone() * (-1) ** (FACE in chain)
        moved += root * (pivot + turn * (points - self.joints[chain[0]]) - moved)
        for (start, end), own, share, later in zip(pairwise(chain), bones, shares, [*shares[1:], 0], strict=True):
            bone, wanted = turn * own, new.bone(start, end)
            along = ((points - self.joints[start]) / own).real.clip(0, 1)
            moved += np.maximum(share * along, later) * _unit(bone) * (abs(wanted) - abs(bone))
            angle = np.angle(wanted / parent) - np.angle(bone / parent)  # by way of a straight joint
            # The crook of a bent joint is further from it than the limb is thick, and shrinks as it straightens.
            crook = 4 * share * (1 - share) * (start != chain[0]) * (local.imag * (bone / parent).imag > 0)
            slimmer = min(1, np.cos(np.angle(bone / parent) / 2) / np.cos(np.angle(wanted / parent) / 2))
            moved = pivot + (moved - pivot) * np.exp(1j * angle * share) * slimmer**crook
            pivot, turn, parent = pivot + wanted, turn * np.exp(1j * angle), wanted
        return moved


def joints_of(poses: np.ndarray) -> np.ndarray:
    """The joints and then the pelvis, (..., 19). Missing ones are NaN."""
    points = points_of(poses) @ (1, 1j)
    return np.append(points, points[..., [8, 11]].mean(-1, keepdims=True), -1)


def to_line(points: np.ndarray, start: complex, end: complex) -> np.ndarray:
    local = (points - start) * _unit(end - start).conjugate()
    return np.sqrt((local.real - local.real.clip(0, abs(end - start))) ** 2 + local.imag**2)


def _unit(vector: complex) -> complex:
    return vector / abs(vector) if vector else 1j
