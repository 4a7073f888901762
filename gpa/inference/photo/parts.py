"""Cuts a person out of their photo, and into parts, on a lattice. Lengths are in torso lengths."""

import numpy as np
from scipy.ndimage import binary_propagation
from scipy.spatial import KDTree

from gpa.inference.garments import Garment
from gpa.inference.inputs import Person
from gpa.inference.photo.lattice import Lattice, blurred, closed, cv2, distance_to, mean, nearest, ramp, sample
from gpa.inference.photo.rig import ARMS, FACE, LEGS, NECK, PELVIS, Rig, to_line

SCENE, HEAD, TOP, BOTTOM, ARM = range(5)  # the left arm is ARM + 1
WHOLE = 3  # an arm's pieces: the upper arm, the forearm and the hand
_PLACE, _RIM = 0.1, 0.035  # the distances from a part, and into the mask, that count as e times the colour's


class Parts:
    """Each cell goes to the part that it is nearest to, in place and in the colours along that part's bones."""

    def __init__(self, person: Person, rig: Rig, lattice: Lattice) -> None:
        self.rig, self.places, self._cell = rig, lattice.places, lattice.step / rig.torso
        self._colours = lattice.image(np.asarray(person.image.reduce(max(1, int(lattice.step))))).astype(np.uint8)
        lab = cv2.cvtColor(self._colours / np.float32(255), cv2.COLOR_RGB2Lab)
        where = rig.local(self.places)  # sleeves and hems end at some distance from the neck, so that counts most
        self._features = np.dstack([lab * (0.7, 1, 1), 70 * abs(where), 10 * where.imag])
        self.wrists = np.array([rig.from_wrist(self.places, arm) for arm in ARMS])
        gaps, face = _gaps(rig, self.places), lab[rig.distance(self.places, 0) < 0.08]
        gap, down = np.min(gaps, 0), where.real
        others = np.min([gap + 9, *(np.min(_gaps(Rig.of(x), self.places), 0) for x in person.others)], 0)
        found = np.zeros_like(gap, bool) if person.mask is None else lattice.image(person.mask) > 0.5
        found &= (gap < np.maximum(others, 0.03)) | person.mask_is_given
        # A detector's mask that reaches far from the upper body has taken in a neighbour.
        masked = person.mask_is_given or (found & (gap > 0.3) & (down < 0.8)).sum() < 0.02 * found.sum()
        likely = found if masked else gap < np.minimum(others, 0.06)
        tone = np.median(face, 0) if len(face) and rig.seen[0] else np.full(3, 1e3)
        hue = (lab @ (0, 1, 1j) + 1e-3) / (tone @ (0, 1, 1j) + 1e-3)  # which shade keeps, and beige cloth lacks
        self.skin = likely & (np.linalg.norm((lab - tone) * (0.3, 1, 0.8), axis=2) < 15)
        self.skin &= ((abs(np.angle(hue) + 0.08) < 0.38) & (abs(hue) > 0.5)) | (abs(tone[1:]).sum() < 5)

        clear = (distance_to(~likely) > 2) & (np.minimum(*gaps[3:]) > np.maximum(0.03, np.min(gaps[:3], 0)))
        self.waist = _waist(lab, down, clear & (abs(where.imag) < 0.2))
        cores = [clear & x for x in (gaps[0] < 0, (down > 0.03) & (down < self.waist - 0.04), down > self.waist + 0.04)]
        # Long hair has the colours of what is on the head, and not those of the top further down.
        crown, long = cores[0] & ~self.skin & (down < -0.1), ~self.skin & (abs(where) < 0.8) & (gap < 0.2)
        cloth = likely & ((abs(down - 0.9) < 0.1) | (to_line(where, 0.3, 0.8) < 0.06))
        long[long] = self._unlike(long, crown, 3) + 3 < self._unlike(long, cloth, 3).clip(max=14)
        self._hair = binary_propagation(crown, mask=long & (likely | (not masked))) & (down > -0.05)
        cores[:2] = cores[0] | self._hair, cores[1] & ~self._hair
        gaps[1:3] = (np.maximum(np.minimum(*gaps[1:3]), way * (down - self.waist)) for way in (1, -1))
        arms = (self._find_arm(side, cores, likely & ~self._hair) for side in (0, 1))
        self.arms_shown, arm_cores, gaps[3:], self._hands = zip(*arms, strict=True)
        gaps = [x.clip(min=-0.04 if part >= ARM else -0.01) for part, x in enumerate(gaps, HEAD)]  # arms are in front
        depth = (distance_to(~likely) - distance_to(likely)) * self._cell
        doubt, clearance = (_RIM, 0.01) if masked else (0.1, 0.2)
        near, nearest_gap = (depth > -3 * doubt) & (self.places.imag > -2), np.min(gaps, 0)
        # A detector's mask is loose at its rim, and spans the slits beside the arms.
        slits = (abs(np.minimum(*gaps[3:]) - 0.045) < 0.07) & (down > 0.25) & ~np.any(arm_cores, 0)
        slits &= (abs(self.wrists).min(0) > 0.3) | (min(self.arms_shown) == WHOLE)
        scene = np.where(slits, np.minimum(depth / doubt, 0.6), depth / doubt - 0.5)
        scene = scene if masked else np.where(others < gap, -3, scene.clip(min=-1))
        priors = np.array([scene, *(4 * np.tanh((x - nearest_gap) / (4 * _PLACE)) for x in gaps)])
        priors[ARM:] += 2.5 * ramp(np.array(gaps[3:]), 0.01, 0.05) * (np.min(gaps[:3], 0) < 0.2)  # slim on the body
        costs = priors + 4.1
        for part, core in enumerate([abs(depth + clearance + 0.07) < 0.07, *cores, *arm_cores]):
            asked = near & (abs(priors[part]) < 2.5)
            costs[part, asked] = priors[part, asked] + np.log(6 + self._unlike(asked, core).clip(max=50))
        parts = np.argmin([blurred(x.clip(max=1), 1.3) for x in costs[1:] - costs[1:].min(0)], 0) + HEAD
        mask = near & (blurred((costs[1:].min(0) - costs[SCENE]).clip(-1, 1), 0.8) < 0) | (self._hair & likely)
        self.mask = likely if person.mask_is_given else binary_propagation(mask & (gap < -0.05), mask=mask)
        for part, core in enumerate(arm_cores, ARM):  # slivers, and what is not joined to an arm, are not of it
            thick = (distance_to(distance_to(~self.mask | (parts != part)) > 2.5) < 4) | self.skin
            parts[(parts == part) & ~binary_propagation(core, mask=self.mask & (parts == part) & thick)] = SCENE
        parts[closed(self._hair, 3)] = HEAD
        self.labels = np.where(parts, parts, nearest(parts, (parts > SCENE) & (parts < ARM))) * self.mask
        self.neighbours = (others < np.minimum(gap + 0.1, 0.22)) & (distance_to(self.mask) > 1)
        self._feet = np.any([abs(rig.local(self.places, leg[2], leg[1]) + 0.45) < 0.47 for leg in LEGS], 0)
        # All that may be of the person, with their shoes' shadows.
        self.stain = self.mask | (likely & masked) | (self._feet & (distance_to(self.mask) < 0.07 / self._cell))
        self._hem = self._find_hem(lattice)

    def wearing(self, garment: Garment, lent: bool = False) -> np.ndarray:
        """Where the garment is on the body, and on the arms. A top that is `lent` goes on under the neck and hair."""
        zones, trunk = nearest(self.labels, np.isin(self.labels, (TOP, BOTTOM))), self.rig.local(self.places)
        hands = ((distance_to(self._hands[0] | self._hands[1]) < 3) | lent) & (abs(self.wrists - 0.3) < 0.3).any(0)
        if garment == "bottom":
            return np.array([(zones == BOTTOM) & ~self._feet, np.zeros_like(hands)])
        head = (nearest(self.labels, self.mask) == HEAD) & ~(lent & (trunk.real > 0) & (abs(trunk.imag) < 0.3))
        return np.array([((zones == TOP) & ~head) | (lent & self.skin & (abs(trunk) < 0.15)), ~hands])

    def body(self, free: list[int], lent: bool) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each leg and the rest, without the `free` arms: its outline, its own cells, and those that are hidden."""
        rig, trunk, depth = self.rig, self.rig.local(self.places), self.rig.between_legs(self.places)[1] - self._hem
        arms = np.isin(self.labels, np.add(ARM, free)) | (distance_to(np.array(self._hands)[free].sum(0) > 0) < 2.5)
        shoulders = self.mask & (np.minimum(*(rig.distance(self.places, arm[0]) for arm in ARMS)) < 0.13)
        # Behind the arms, the body closes its notches, and has at least a slim trunk that widens to the shoulders.
        width = abs(rig.breadth()) * np.interp(trunk.real, (-0.15, 0.1, 0.55, 1.1), (0.55, 0.55, 0.34, 0.3), 0, 0)
        whole = self.mask & (closed(~closed(arms | ~self.mask, 2), 48) | shoulders | (abs(trunk.imag) < width))
        body = self.mask + (ramp(blurred(whole, 3.5), 0.36, 0.58) - self.mask) * ramp(distance_to(arms), 9, 4)
        body *= binary_propagation(distance_to(body < 0.5) > 3, mask=body > 0.2)
        hidden = (distance_to(arms | ((body > 0.5) & ~self.mask)) < 3) & ~shoulders
        hidden |= (distance_to((self.labels == HEAD) & (self._hair | ~self.skin)) < 5) & lent
        cloth, pieces = ~closed(hidden | (distance_to(~self.mask | self._hair) < 2.5), 2), []
        # Where the legs touch, they part along the edge between them.
        bones = [rig.distance(self.places, *leg, beyond=0.1) for leg in LEGS]
        doubt = 0.14 * ramp(depth, 0.1, 0.4) + self._feet / 6
        seeds = [body < 0.5, *((other - own > doubt) | (own < 0.03) for own, other in (bones, bones[::-1]))]
        basins = cv2.watershed(self._colours, np.select(seeds, [1, 2, 3]).astype(np.int32))
        left = blurred(np.where(basins > 1, basins == 3, bones[1] < bones[0]), 2) > 0.5
        for bone, own in zip(bones, (~left, left), strict=True):
            slim = bone < np.interp(depth + self._hem, (0.3, 0.5, 0.8, 1.4), (0, 0.1, 0.085, 0.05))
            outline = body * (own | slim) * ((depth > -0.02) | ((depth > -0.1) & (bone < 0.15)))
            pieces.append((outline, cloth & own, hidden | ((distance_to(~own & self.mask) < 2) & (depth > 0))))
        return [*pieces, (body * (depth < 0), cloth, hidden)]

    def arm(self, side: int, emerges: bool) -> tuple[np.ndarray, np.ndarray]:
        """An arm's outline, smooth and of a usual thickness where the body hid it; and the cells that are purely it."""
        own, wrist, skin = self.labels == ARM + side, self.wrists[side], self._hands[side]
        bones = self.rig.distance(self.places, *ARMS[side][: 1 + self.arms_shown[side]])
        hand = (wrist.real > 0) & (abs(wrist) < 0.5) & (self.arms_shown[side] > 1)
        own &= (distance_to(skin) < 2) | ~hand
        own &= (bones < 0.13) | (self.arms_shown[side] > 1) | (not emerges)
        sleeve = closed(own | (self.mask & (bones < np.interp(abs(wrist), (0, 0.35, 0.9), (0.03, 0.055, 0.075)))), 4)
        outline = np.where(hand & (wrist.real > 0.04), own, ramp(blurred(sleeve, 3), 0.38, 0.6))
        outline *= ramp((root := self.rig.local(self.places, *ARMS[side][:2])).real + (abs(root) > 0.25), -0.1, 0.05)
        own &= closed(self.skin, 3) | (mean(self.skin, own, 5) < 0.55)  # on a bare arm, cloth is the body's
        return outline, (distance_to(~own) > 1.2) & np.where(hand, skin, distance_to(self.mask & ~own) > 2.5)

    def _find_arm(self, side: int, cores: list[np.ndarray], likely: np.ndarray) -> tuple[int, *tuple[np.ndarray, ...]]:
        """How many of the arm's pieces show, the cells that surely are of it, each cell's gap to it, and its hand."""
        rig, places, arm, wrist = self.rig, self.places, ARMS[side], self.wrists[side]
        upper, lower = (likely & (rig.distance(places, *x) < 0.03) & rig.seen[x].all() for x in (arm[:2], arm[1:]))
        upper &= rig.distance(places, arm[0]) > 0.1
        # Detectors also place a forearm that is behind the hips. It has their colours, and not the sleeve's or skin's.
        sleeve, hips = upper | cores[1] | (self.skin & cores[0]), abs(rig.local(places[lower]).imag) < 0.38
        behind = hips & (self._unlike(lower, cores[2] & ~self.skin) + 4 < 0.5 * self._unlike(lower, sleeve))
        if not lower.any() or (behind.mean() > 0.3 and self.skin[abs(wrist - 0.05) < 0.1].mean() < 0.15):
            peeps = self.skin & (rig.distance(places, *arm[1:], beyond=0.3) < 0.14) & lower.any()
            peeps &= np.minimum(*(rig.distance(places, NECK, PELVIS, *x) for x in LEGS)) > 0.18
            gap = np.minimum(rig.distance(places, *arm[:2]) - 0.09, distance_to(peeps) * self._cell - 0.02)
            return int(upper.any()), upper | peeps, gap + 9 * (not upper.any()), peeps
        reach, palm = abs(wrist - 0.17) < 0.3, likely & (to_line(wrist, 0.03, 0.2) < 0.045)
        hand = self.skin & binary_propagation(self.skin & palm, mask=reach & (distance_to(self.skin) < 2))
        leaks = hand[(abs(wrist - 0.17) > 0.27) & (to_line(wrist, -1, 0) > 0.12)].any()  # it lies on skin, or its like
        hand &= (to_line(wrist, -0.2, 0.24) < 0.11) | ~leaks
        thick, fingers = distance_to(~hand)[wrist.real > 0].max(initial=0) * self._cell, hand[wrist.real > 0.14].sum()
        whole = not leaks and hand[abs(wrist) < 0.08].any() and thick > (0.03 if fingers > 37 else 0.075)  # or a fist
        folded = abs((bone := rig.bone(*arm[1:])) / rig.torso) < 0.27 or abs(np.angle(bone / rig.bone(*arm[:2]))) > 2.2
        gap = rig.distance(places, *arm, beyond=-0.04 if whole else 0.2) - np.interp(abs(wrist), (0, 0.3), (0.06, 0.09))
        core = (upper | lower) & (self.skin | (mean(self.skin, upper | lower, 5) < 0.3)) | (distance_to(~hand) > 1)
        gap = np.minimum(gap, distance_to(hand) * self._cell - 0.04)
        return 1 if folded else 2 + int(whole), core, gap, hand | (palm & (not whole))  # a glove is no skin

    def _unlike(self, cells: np.ndarray, examples: np.ndarray, features: int = 5) -> np.ndarray:
        """How far each of the cells is from its likest examples, in CIELAB units, with a share for their places."""
        tree = KDTree(self._features[examples][:: 1 + examples.sum() // 1500, :features], balanced_tree=False)
        return tree.query(self._features[cells][:, :features], 4, eps=2)[0].mean(1)

    def _find_hem(self, lattice: Lattice) -> float:
        """How far below the hips the legs part: at the crotch, or where a skirt or coat that spans both ends."""
        depths, legs = np.arange(0.22, 2, 0.02), self.rig.joints[np.array(LEGS)]  # from the crotch
        legs[:, 2] += (legs[:, 2] - legs[:, 1]) / 2  # to the floor
        right, left = (np.interp(depths * self.rig.torso, np.cumsum([0, *abs(np.diff(x))]), x) for x in legs)
        across = np.linspace(-0.6, 0.6, 121) * self.rig.torso * np.exp(1j * np.angle(left - right))[:, None]
        rows = lattice.cells((left + right)[:, None] / 2 + across)
        cloth = np.array([sample(self.mask & (self.labels < ARM) & x, rows) for x in (True, ~self.skin)])
        halves = np.pad(np.add.reduceat(cloth, [0, 60], 2), ((0, 0), (0, 8), (0, 0)))
        ends = (halves[:, :-8] - halves[:, 8:]).min(2).max(0) > 6  # a bag ends on one side only
        spans = np.cumprod([True, *(sample(self.mask, rows[:-1, 40:81]).min(1) > 0.5)])
        return float(depths[max(np.flatnonzero(ends * spans), default=0)])


def _waist(lab: np.ndarray, down: np.ndarray, trunk: np.ndarray) -> float:
    """How far below the neck the `trunk`'s colour changes to that of the hips."""
    depths = np.arange(0.36, 1.24, 0.02)
    with np.errstate(invalid="ignore"):
        bands = np.array([lab[x].sum(0) / x.sum() for x in (trunk & (abs(down - y - 0.04) < 0.04) for y in depths)])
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
