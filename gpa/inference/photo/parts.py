"""Cuts a person out of their photo, and into parts, on a lattice. Lengths are in torso lengths."""

import logging

import numpy as np
from scipy.ndimage import binary_propagation

from gpa.inference.inputs import Person
from gpa.inference.photo.arms import WHOLE, Arm
from gpa.inference.photo.lattice import blurred, closed, distance_to, nearest, opened, ramp, sample
from gpa.inference.photo.palette import Palette
from gpa.inference.photo.rig import ARMS, FACE, LEGS, PELVIS, Rig, to_line

SCENE, HEAD, TOP, BOTTOM, ARM = range(5)  # the left arm is ARM + 1
_PLACE, _RIM = 0.1, 0.035  # the distances from a part, and into the mask, that count as e times the colour's
_log = logging.getLogger(__name__)


class Parts:
    """Each cell goes to the part that it is nearest to, in place and in the colours along that part's bones."""

    def __init__(self, person: Person, palette: Palette) -> None:
        rig, places, trunk, down = palette.rig, palette.places, palette.trunk, palette.trunk.real
        self.palette, gap = palette, np.min(gaps := _gaps(rig, places), 0)
        others = np.min([gap + 9, *(np.min(_gaps(Rig.of(x), places), 0) for x in person.others)], 0)
        if not person.mask_is_given and (np.maximum(gap, others) < -0.02).any():
            _log.warning("warning: %s: the person overlaps another. If the two get mixed, give --mask.", person.name)
        found = np.zeros_like(gap, bool) if person.mask is None else palette.lattice.image(person.mask) > 0.5
        found &= (gap < np.maximum(others, 0.03)) | person.mask_is_given
        # A detector's mask that reaches far from the upper body has taken in a neighbour.
        masked = person.mask_is_given or (found & (gap > 0.3) & (down < 0.8)).sum() < 0.02 * found.sum()
        likely = found if masked else _estimate(palette, gap) & (gap < others)
        self.skin = likely & palette.skin

        clear = (distance_to(~likely) > 2) & (np.minimum(*gaps[3:]) > np.maximum(0.03, np.min(gaps[:3], 0)))
        self.waist = _waist(palette.lab, down, clear & (abs(trunk.imag) < 0.2))
        legs = [palette.distance(*leg) for leg in LEGS]
        between = (abs(legs[0] - legs[1]) < 0.07) & (np.minimum(*legs) > 0.05) & (down > 1.25)
        cores = [
            clear & ~between & x
            for x in (gaps[0] < 0, (down > 0.03) & (down < self.waist - 0.04), down > self.waist + 0.04)
        ]
        # Long hair has the colours of what is on the head, and not those of the top further down.
        crown, long = cores[0] & ~self.skin & (down < -0.1), ~self.skin & (abs(trunk) < 0.8) & (gap < 0.2)
        cloth = likely & ((abs(down - 0.9) < 0.1) | (to_line(trunk, 0.3, 0.8) < 0.06))
        long[long] = palette.unlike(long, crown, 3) + 3 < palette.unlike(long, cloth, 3).clip(max=14)
        self.hair = binary_propagation(crown, mask=long & likely) & (down > -0.05)
        cores[:2] = cores[0] | self.hair, cores[1] & ~self.hair
        self.arms = right, left = [Arm(palette, joints, likely & ~self.hair, cores) for joints in ARMS]

        gaps[1:3] = (np.maximum(np.minimum(*gaps[1:3]), way * (down - self.waist)) for way in (1, -1))
        gaps = [*np.maximum(gaps[:3], -0.01), *np.maximum([right.gap, left.gap], -0.04)]  # arms are in front
        depth = (distance_to(~likely) - distance_to(likely)) * palette.cell / _RIM
        near, nearest_gap = (depth > -3) & (places.imag > -2), np.min(gaps, 0)
        # A detector's mask is loose at its rim, and spans the slits beside the arms and between the legs.
        slits = (abs(np.minimum(*gaps[3:]) - 0.045) < 0.07) & (down > 0.25) & ~right.core & ~left.core
        slits &= (np.minimum(abs(right.wrist), abs(left.wrist)) > 0.3) | (right.shown == left.shown == WHOLE)
        scene = np.where(slits | between, np.minimum(depth, 1.1), depth - 0.15)
        priors = np.array([scene, *(4 * np.tanh((x - nearest_gap) / (4 * _PLACE)) for x in gaps)], np.float32)
        priors[ARM:] += 2.5 * ramp(np.array(gaps[3:]), 0.01, 0.05) * (np.min(gaps[:3], 0) < 0.2)  # slim on the body
        costs, scenery = priors + 4, (abs(depth + 2.3) < 2) & (distance_to(~palette.lattice.in_photo) > 6)
        for part, core in enumerate([scenery, *cores, right.core, left.core]):
            asked = near & (abs(priors[part]) < 2.5)
            costs[part, asked] = priors[part, asked] + np.log(2 + palette.unlike(asked, core))
        mask = near & (blurred((costs[1:].min(0) - costs[SCENE]).clip(-1, 1), 0.8) < 0) | (self.hair & likely)
        mask = binary_propagation(mask & (gap < -0.05), mask=mask) | right.hand | left.hand
        self.mask = likely if person.mask_is_given else mask
        self.labels = self._labels(costs, np.min(gaps[:3], 0) < 0)

        self.zones = nearest(self.labels, np.isin(self.labels, (TOP, BOTTOM)))  # the garment nearest to each cell
        self.loads = [x.load(self.mask, self.labels == n, self.labels == BOTTOM) for n, x in enumerate(self.arms, ARM)]
        self.neighbours = (others < np.minimum(gap + 0.1, 0.22)) & (distance_to(self.mask) > 1)
        self.feet = np.any([abs(rig.local(places, leg[2], leg[1]) + 0.45) < 0.47 for leg in LEGS], 0)
        # All that may be of the person, with their shoes' shadows and stray hairs.
        self.stain = self.mask | likely | ((self.feet | (down < -0.2)) & (distance_to(self.mask) < 0.07 / palette.cell))

    def rank(self, side: int) -> float:
        """How well an arm shows: by its pieces, and by how much of their bones."""
        bones = self.palette.distance(*ARMS[side][: 1 + self.arms[side].shown]) < 0.04
        return self.arms[side].shown + 3 * float((self.labels[bones] == ARM + side).sum() / (1 + bones.sum()))

    def hem(self) -> float:
        """How far below the hips the legs part: at the crotch, or where a skirt or coat that spans both ends."""
        rig, depths = self.palette.rig, np.arange(0.22, 2, 0.02)  # from the crotch
        ankles = abs(np.diff(legs := rig.joints[np.array(LEGS)])).sum(1).mean() / rig.torso
        legs[:, 2] += (legs[:, 2] - legs[:, 1]) / 2  # to the floor
        middle = np.mean([np.interp(depths * rig.torso, np.cumsum([0, *abs(np.diff(x))]), x) for x in legs], 0)
        across = np.linspace(-0.6j, 0.6j, 121) * rig.torso * np.exp(1j * np.angle(middle[-1] - middle[0]))
        rows, body = self.palette.lattice.cells(middle[:, None] + across), self.mask & (self.labels < ARM)
        cloth = np.array([sample(body & ~self.loads[0] & ~self.loads[1] & x, rows) for x in (True, ~self.skin)])
        halves = np.pad(np.add.reduceat(cloth, [0, 60], 2), ((0, 0), (0, 8), (0, 0)))
        drops = halves[:, :-8] - halves[:, 8:]
        ends = ((drops.min(2) > 0) & (drops.sum(2) > 16)).any(0)  # a bag ends on one side only
        ends &= depths < np.where(halves[0, :-8].sum(1) > 62, ankles + 0.25, ankles - 0.05)  # and shoes are narrower
        spans = np.cumprod([True, *(sample(self.mask, rows[:-1, 40:81]).min(1) > 0.5)])
        return float(depths[max(np.flatnonzero(ends * spans), default=0)])

    def _labels(self, costs: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """Each cell's part. Crumbs beside an arm, and what is not joined to the body's `inside`, go to the nearest."""
        parts = np.argmin([blurred(x.clip(max=1), 1.3) for x in costs[HEAD:ARM] - costs[HEAD:ARM].min(0)], 0) + HEAD
        for part, arm in enumerate(self.arms, ARM):
            against = (costs[part] - np.delete(costs, [SCENE, part], 0).min(0)).clip(-1, 1)
            parts[arm.traced(self.mask, np.where(self.mask, against, -0.02))] = part
        body = self.mask & (parts < ARM)
        body &= opened(body, 2) | (distance_to(parts >= ARM) > 4)
        parts[~binary_propagation(body & inside, mask=body) & (parts < ARM)] = SCENE
        parts[closed(self.hair, 3)] = HEAD
        return nearest(parts, (parts > SCENE) & self.mask) * self.mask


def _estimate(palette: Palette, gap: np.ndarray) -> np.ndarray:
    """A mask from the colours along the bones, and from those of the scene around. On a busy one, it is generous."""
    scene, asked, odds = abs(gap - 0.33) < 0.1, gap < 0.4, np.zeros(gap.shape)
    odds[asked] = palette.unlike(asked, scene, 3)
    bones = np.min([to_line(palette.trunk, 0.1, 0.9), *(palette.distance(*leg, beyond=0.15) for leg in LEGS)], 0)
    core = ((gap < -0.05) & (odds > 3)) | (bones < 0.025)
    odds[asked] = np.log((1 + odds[asked]) / (1 + palette.unlike(asked, core, 4)))
    busy = ramp(np.sqrt(palette.lab[scene].var(0).sum()), 5, 15)
    mask = asked & (blurred(odds, 1.5) + 0.55 + 0.9 * busy > 4 * gap)
    return binary_propagation(core, mask=mask)


def _waist(lab: np.ndarray, down: np.ndarray, trunk: np.ndarray) -> float:
    """How far below the neck the `trunk`'s colour changes to that of the hips."""
    depths, lab, down = np.arange(0.36, 1.24, 0.02), lab[trunk], down[trunk]
    with np.errstate(invalid="ignore"):
        bands = np.array([lab[x].sum(0) / x.sum() for x in (abs(down - y - 0.04) < 0.04 for y in depths)])
    fit = np.linalg.norm(bands[4:] - bands[:-4], axis=1) - 0.7 * np.linalg.norm(bands[4:] - bands[-10], axis=1)
    return float(depths[4:][np.argmax(np.nan_to_num(fit - 20 * abs(depths[4:] - 0.75), nan=-99))])


def _gaps(rig: Rig, places: np.ndarray) -> list[np.ndarray]:
    """How far the places lie outside a usual head, top, bottom and each arm. Inside, it is negative."""
    trunk = rig.local(places)
    top = np.minimum(to_line(trunk, 0.2, 0.6) - 0.25, rig.distance(places, 2, 5) + 0.02)
    legs = [rig.distance(places, PELVIS, *leg, beyond=0.15) - 0.13 for leg in LEGS]
    bottom = np.min([*legs, to_line(trunk, 0.95, 1.1) - 0.27], 0)
    arms = [rig.distance(places, *arm[: 1 + rig.seen[arm[1:]].sum()], beyond=0.2) - 0.09 for arm in ARMS]
    return [rig.distance(places, FACE) - 0.23, top, bottom, *arms]
