"""Cuts a person out of their photo, and into parts, on a lattice. Lengths are in torso lengths."""

import numpy as np
from scipy.ndimage import binary_propagation
from scipy.spatial import KDTree

from gpa.inference.garments import Garment
from gpa.inference.inputs import Person
from gpa.inference.photo.lattice import Lattice, blurred, cv2, distance_to, nearest, ramp, sample
from gpa.inference.photo.rig import ARMS, FACE, LEGS, PELVIS, Rig

SCENE, HEAD, TOP, BOTTOM, ARM = range(5)  # the left arm is ARM + 1
WHOLE = 3  # an arm's pieces: the upper arm, the forearm and the hand
_CROTCH = 0.22  # below the hips
_PLACE, _RIM = 0.1, 0.035  # the distances from a part, and into the mask, that count as e times the colour's


class Parts:
    """Each cell goes to the part that it is nearest to, in place and in the colours along that part's bones.

    `mask` is the person, `stain` all that may be of them, and `body` their outline without arms.
    """

    def __init__(self, person: Person, rig: Rig, lattice: Lattice) -> None:
        self.rig, self.places, self._cell = rig, lattice.places, lattice.step / rig.torso
        small = np.asarray(person.image.reduce(max(1, int(lattice.step))))
        lab = cv2.cvtColor(lattice.image(small) / 255, cv2.COLOR_RGB2Lab)
        where = rig.local(self.places)  # sleeves and hems end at some distance from the neck, so that counts most
        self._features = np.dstack([lab * (0.7, 1, 1), 70 * abs(where), 10 * where.imag])
        gaps, face = _gaps(rig, self.places), lab[rig.distance(self.places, 0) < 0.08]
        gap, down = np.min(gaps, 0), where.real
        others = np.min([gap + 9, *(np.min(_gaps(Rig.of(x), self.places), 0) for x in person.others)], 0)
        found = np.zeros_like(gap, bool) if person.mask is None else lattice.image(person.mask) > 0.5
        found &= (gap < np.maximum(others, 0.03)) | person.mask_is_given
        # A detector's mask that reaches far from the upper body has taken in a neighbour.
        masked = person.mask_is_given or (found & (gap > 0.3) & (down < 0.8)).sum() < 0.02 * found.sum()
        likely = found if masked else gap < np.minimum(others, 0.06)
        unlike_face = np.linalg.norm((lab - (np.median(face, 0) if len(face) else 1e3)) * (0.3, 1, 0.8), axis=2)
        self.skin = likely & (unlike_face < 12) & rig.seen[0]  # in light or shade

        clear = (distance_to(~likely) > 2) & (np.minimum(*gaps[3:]) > np.maximum(0.03, np.min(gaps[:3], 0)))
        self.waist = _waist(lab, down, clear & (abs(where.imag) < 0.2))
        cores = [clear & x for x in (gaps[0] < 0, (down > 0.03) & (down < self.waist - 0.04), down > self.waist + 0.04)]
        gaps[1:3] = (np.maximum(np.minimum(*gaps[1:3]), way * (down - self.waist)) for way in (1, -1))
        self.arms_shown, arm_cores, gaps[3:] = zip(*(self._arm(x, cores, likely) for x in ARMS), strict=True)
        gaps = [x.clip(min=-0.04 if part >= ARM else -0.01) for part, x in enumerate(gaps, HEAD)]  # arms are in front
        depth = (distance_to(~likely) - distance_to(likely)) * self._cell
        doubt, clearance = (_RIM, 0.01) if masked else (0.1, 0.2)
        near, nearest_gap = depth > -3 * doubt, np.min(gaps, 0)
        # A detector's mask is loose at its rim, and spans the slits beside the arms.
        wrists = np.minimum(*(rig.distance(self.places, arm[2]) for arm in ARMS))
        slits = (abs(np.minimum(*gaps[3:]) - 0.04) < 0.075) & ((wrists > 0.3) | (min(self.arms_shown) == WHOLE))
        scene = np.where(slits, np.minimum(depth / doubt, 0.3), depth / doubt - 0.5)
        scene = scene if masked else np.where(others < gap, -3, scene.clip(min=-1))
        priors = np.array([scene, *(4 * np.tanh((x - nearest_gap) / (4 * _PLACE)) for x in gaps)])
        priors[ARM:] += 2.5 * ramp(np.array(gaps[3:]), 0.01, 0.05) * (np.min(gaps[:3], 0) < 0.2)  # slim on the body
        costs = priors + 4.1
        for part, core in enumerate([abs(depth + clearance + 0.07) < 0.07, *cores, *arm_cores]):
            asked = near & (abs(priors[part]) < 3)
            costs[part, asked] = priors[part, asked] + np.log(6 + self._unlike(asked, core).clip(max=50))
        parts = np.argmin([blurred(x.clip(max=1), 1.3) for x in costs[1:] - costs[1:].min(0)], 0) + HEAD
        mask = near & (blurred((costs[1:].min(0) - costs[SCENE]).clip(-1, 1), 0.8) < 0)
        self.mask = likely if person.mask_is_given else binary_propagation(mask & (gap < -0.05), mask=mask)
        for part, core in enumerate(arm_cores, ARM):  # slivers, and what is not joined to an arm, are not of it
            thick = (distance_to(distance_to(~self.mask | (parts != part)) > 2.5) < 3.5) | self.skin
            parts[(parts == part) & ~binary_propagation(core, mask=self.mask & (parts == part) & thick)] = SCENE
        self.labels = np.where(parts, parts, nearest(parts, (parts > SCENE) & (parts < ARM))) * self.mask
        self.neighbours = (others < np.minimum(gap + 0.1, 0.22)) & (distance_to(self.mask) > 1)
        self.stain = self.mask | (likely & masked)
        self.zones = nearest(self.labels, self.mask & (self.labels < ARM))
        self.body, self.hem = self._body(), self._hem(lattice)

    def wearing(self, garment: Garment) -> list[np.ndarray]:
        """Where the garment is on each leg, the body and each arm. The head, hands and feet belong to none."""
        ends = [self.rig.local(self.places, limb[2], limb[1]) for limb in ARMS + LEGS]
        if garment == "bottom":
            feet = np.any([(x.real < 0) & (abs(x) < 0.6) for x in ends[2:]], 0)
            return [(self.zones == BOTTOM) & ~feet] * 3 + [np.zeros_like(feet)] * 2
        hands = [distance_to(self.skin & (x.real < 0)) < 3 for x in ends[:2]]
        return [self.zones == TOP] * 3 + [~hand for hand in hands]

    def _arm(self, arm: list[int], cores: list[np.ndarray], likely: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
        """How many of the arm's pieces show, the cells that surely are of it, and each cell's gap to it."""
        rig, places = self.rig, self.places
        upper, lower = (likely & (rig.distance(places, *x) < 0.03) & rig.seen[x].all() for x in (arm[:2], arm[1:]))
        upper &= rig.distance(places, arm[0]) > 0.1
        # Detectors also place a forearm that is behind the hips. It has their colours, and not the sleeve's or skin's.
        sleeve = upper | cores[1] | (self.skin & cores[0])
        behind = self._unlike(lower, cores[2] & ~self.skin) + 4 < 0.5 * self._unlike(lower, sleeve)
        wrist = rig.local(places, *arm[1:]) - abs(rig.bone(*arm[1:])) / rig.torso
        if not lower.any() or (behind.mean() > 0.3 and self.skin[abs(wrist - 0.05) < 0.1].mean() < 0.15):
            return int(upper.any()), upper, rig.distance(places, *arm[:2]) - 0.09 + 9 * (not upper.any())
        reach = self.skin & (abs(wrist - 0.17) < 0.25)
        hand = binary_propagation(reach & (abs(wrist - 0.05) < 0.08), mask=reach)
        hand &= rig.distance(places, *arm, beyond=0.3) < np.minimum(*(rig.distance(places, *x) + 0.03 for x in LEGS))
        sleeve_gap = rig.distance(places, *arm, beyond=0.0 if hand.any() else 0.15) - 0.09  # a glove is no skin
        gap = np.minimum(sleeve_gap, distance_to(hand) * self._cell - 0.04)
        has_hand = (hand & (wrist.real > 0.14)).sum() * self._cell**2 > 0.003
        bare = blurred((upper | lower) & self.skin, 5) > 0.3 * blurred(upper | lower, 5)  # there, cloth is the body's
        return 2 + int(has_hand), ((upper | lower) & (self.skin | ~bare)) | (distance_to(~hand) > 1), gap

    def _unlike(self, cells: np.ndarray, examples: np.ndarray) -> np.ndarray:
        """How far each of the cells is from its likest examples, in CIELAB units, with a share for their places."""
        tree = KDTree(self._features[examples][:: 1 + examples.sum() // 3000])
        return tree.query(self._features[cells], 6, eps=0.5)[0].mean(1)

    def _body(self) -> np.ndarray:
        """Behind the arms, the body closes its notches, and has at least a slim trunk that widens to the shoulders."""
        arms, trunk = self.labels >= ARM, self.rig.local(self.places)
        closed = distance_to(distance_to(self.mask & ~arms) * self._cell > 0.5) * self._cell > 0.5
        closed |= distance_to(self.mask & ~arms) < 2.5  # or a seam would open beside an arm that hardly moves
        width = abs(self.rig.breadth()) * np.interp(trunk.real, (-0.15, 0.1, 0.55, 1.1), (0.55, 0.52, 0.32, 0.3), 0, 0)
        whole = blurred(self.mask & (~arms | closed | (abs(trunk.imag) < width)), 2.5) > 0.5
        body = np.where(distance_to(arms) < 6, whole, self.mask)
        return binary_propagation(body & (distance_to(~body) > 5), mask=body)

    def _hem(self, lattice: Lattice) -> float:
        """How far below the hips the legs part: at the crotch, or at the hem of a skirt or coat that spans both."""
        depths, legs = np.arange(_CROTCH, 1.5, 0.02), self.rig.joints[np.array(LEGS)]
        right, left = (np.interp(depths * self.rig.torso, np.cumsum([0, *abs(np.diff(x))]), x) for x in legs)
        across = np.linspace(-0.25, 0.25, 49) * self.rig.torso * np.exp(1j * np.angle(left - right))[:, None]
        rows = lattice.cells((left + right)[:, None] / 2 + across)
        spans = (sample(self.mask, rows).min(1) > 0.5) & (sample(self.skin, rows).mean(1) < 0.5)
        return float(depths[np.argmin([*spans[:-1], False])])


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
    chest = abs(trunk - trunk.real.clip(0.2, 0.6)) - 0.25
    top = np.minimum(chest, rig.distance(places, 2, 5) + 0.02)
    legs = [rig.distance(places, PELVIS, *leg, beyond=0.15) - 0.13 for leg in LEGS]
    bottom = np.min([*legs, abs(trunk - trunk.real.clip(0.95, 1.1)) - 0.27], 0)
    arms = [rig.distance(places, *arm[: 1 + rig.seen[arm[1:]].sum()], beyond=0.2) - 0.09 for arm in ARMS]
    return [rig.distance(places, FACE) - 0.23, top, bottom, *arms]
