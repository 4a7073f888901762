"""Finds an arm in a photo, with its hand and what hangs from it. Lengths are in torso lengths."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import binary_fill_holes, binary_propagation, gaussian_filter, label, minimum_filter1d
from skimage.graph import shortest_path

from gpa.inference.photo.lattice import blurred, closed, distance_to, opened, ramp, sample
from gpa.inference.photo.palette import Palette
from gpa.inference.photo.rig import LEGS, NECK, PELVIS, to_line

WHOLE = 3  # an arm's pieces: the upper arm, the forearm and the hand


class Arm:
    """`shown` counts the pieces that show, `core` surely is of the arm, and `gap` is each cell's distance to it."""

    def __init__(self, palette: Palette, joints: list[int], likely: np.ndarray, cores: list[np.ndarray]) -> None:
        """`likely` is the person without their long hair. The `cores` are those of the head, the top and the bottom."""
        rig, distance, self._skin = palette.rig, palette.distance, likely & palette.skin
        self._palette, self.joints, self.wrist = palette, joints, rig.from_wrist(palette.places, joints)
        upper, lower = (likely & (distance(*x) < 0.03) & rig.seen[x].all() for x in (joints[:2], joints[1:]))
        upper &= distance(joints[0]) > 0.1
        # Detectors also place a forearm that is behind the hips. It has their colours, and not the sleeve's or skin's.
        hips, sleeve = cores[2] & ~self._skin, upper | cores[1] | (self._skin & cores[0])
        behind = palette.unlike(lower, hips) + 4 < 0.5 * palette.unlike(lower, sleeve)
        behind &= abs(palette.trunk[lower].imag) < 0.38
        if not lower.any() or (behind.mean() > 0.3 and self._skin[abs(self.wrist - 0.05) < 0.1].mean() < 0.15):
            self.hand = self._skin & (distance(*joints[1:], beyond=0.3) < 0.14) & lower.any()
            self.hand &= np.minimum(*(distance(NECK, PELVIS, *leg) for leg in LEGS)) > 0.18
            self.shown, self.core = int(upper.any()), upper | self.hand
            gap = distance(*joints[:2]) - 0.09 + 9 * (not self.shown)
        else:
            self.hand, whole = self._find_hand(likely)
            folded = abs(rig.bone(*joints[1:])) < 0.27 * rig.torso or abs(rig.bend(joints)) > 2.2
            self.shown = 1 if folded else 2 + whole
            self.core = (upper | lower) & (self._skin | ~self.bare(likely & (distance(*joints) < 0.08)))
            self.core |= distance_to(~self.hand) > 1
            gap = distance(*joints, beyond=-0.04 if whole else 0.2) - np.interp(abs(self.wrist), (0, 0.3), (0.06, 0.09))
        self.cuff = self.wrist.real[self.hand].min(initial=0.15).clip(0)  # how far past the wrist the hand begins
        self.gap = np.minimum(gap, distance_to(self.hand) * palette.cell - 0.03)

    def bare(self, cells: np.ndarray) -> np.ndarray:
        """Where along the arm its `cells` show skin. Cloth there is the body's."""
        along = (self._palette.distance(self.joints[0]) / 0.03).astype(int)
        clearly = cells & opened(self._skin, 1.2)
        skin, every = (np.bincount(along[x], minlength=along.max() + 1) for x in (clearly, cells))
        return minimum_filter1d(skin >= 0.22 * every, 5)[along]  # a sleeve's end is not bare

    def traced(self, mask: np.ndarray, against: np.ndarray) -> np.ndarray:
        """The arm's cells, between smooth borders that follow edges and leave out what has much `against` it."""
        rig, cells, odds = self._palette.rig, self.hand.copy(), blurred(against, 1.3)
        likely = (blurred(against, 2.5) < 0.8) & (self.gap < 0.3)
        maps = np.dstack([against, distance_to(~mask), self._palette.lab]).astype(np.float32)
        for start, end in pairwise(self.joints[: 1 + self.shown]):
            length, local = abs(bone := rig.bone(start, end)) / rig.torso, rig.local(self._palette.places, start, end)
            along, across = np.arange(-0.12, length + 0.12, 0.015), np.arange(0, 0.3, 0.005)
            inside = ((abs(local.real - length / 2) < length / 2) | (odds < 0)) & likely
            for way in (1, -1):
                strip = rig.joints[start] + bone / length * np.add.outer(along, 1j * way * across)
                widths = gaussian_filter(across[_border(sample(maps, self._palette.lattice.cells(strip)))], 1.3)
                inside[inside] = way * local[inside].imag <= np.interp(local[inside].real, along, widths, -1, -1)
            cells |= inside
        return binary_propagation(cells, mask=opened(mask & (odds < -0.5), 2.5))  # and loose sleeves

    def load(self, mask: np.ndarray, own: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        """A bag that hangs from the hand. It has no match across the legs. `own` has the arm's cells."""
        palette, joints = self._palette, self._palette.rig.joints
        wrist, pelvis, legs = joints[self.joints[2]], joints[PELVIS], joints[[10, 13]].mean() - joints[PELVIS] or 1j
        below, across = (palette.places - wrist) / palette.rig.torso, (palette.places - pelvis) / legs
        zone = mask & (abs(below - 0.85j) < 0.85) & (below.imag > 0.12) & ~(self.hand & (self.wrist.real < 0.27))
        opposite = across.imag * ((wrist - pelvis) / legs).imag < 0
        mirrored = sample(mask, palette.lattice.cells(pelvis + across.conj() * legs)) > 0.5
        seeds = zone & bottom & ~opposite & (distance_to(mirrored) > 3) & (below.imag > 0.3)
        seeds = opened(seeds & (np.minimum(*(palette.distance(*leg, beyond=0.2) for leg in LEGS)) > 0.2), 4)
        if self.shown < 2 or seeds.sum() * palette.cell**2 < 0.045 or abs(below[seeds].real.mean()) > 0.3:
            return np.zeros_like(seeds)
        odds = palette.liker(zone, seeds, opposite & (distance_to(~bottom) > 2), 2)
        bag = opened(zone & (odds > 1.2 * distance_to(seeds) * palette.cell - 0.15), 2)
        bag = zone & binary_fill_holes(closed(binary_propagation(seeds, mask=bag), 8))
        hangs = below[bag].imag.min() < 0.72 and below[bag].imag.max() < 1.6 and abs(below[bag].real.mean()) < 0.17
        return (bag | (zone & own)) & hangs  # a skirt's flare is lower, longer or aside

    def _find_hand(self, likely: np.ndarray) -> tuple[np.ndarray, bool]:
        """The skin beyond the wrist that is liker the palm than what lies around; and whether that is a whole hand."""
        wrist, unlike_skin, cell = self.wrist, self._palette.unlike_skin, self._palette.cell
        away, reach = to_line(wrist, 0, 0.24), (abs(wrist - 0.14) < 0.42) & (wrist.real > -0.1)
        palm = likely & (away < 0.07) & (unlike_skin < 1)
        palm &= unlike_skin < (most := 0.45 + 1.2 * unlike_skin[palm].min(initial=1))
        around = reach & (to_line(wrist, -1, 0.24) > 0.15) & (unlike_skin > most + 0.15)
        hand = reach & (unlike_skin < 1.3) & (distance_to(likely) < 0.15 / cell)
        hand &= self._palette.liker(hand, palm, around, 0.7) > 3 * (away - 0.1).clip(-0.06)
        if not (hand & palm).any():  # a glove, or a pocket
            return likely & (to_line(wrist, 0.03, 0.2) < 0.045), False
        pieces = label(hand)[0]  # a bracelet parts them, but so does the slit beside a bare waist
        votes = np.bincount(pieces[palm & hand], np.exp(-abs(wrist[palm & hand] - 0.04) / 0.08), pieces.max() + 1)
        hand = binary_fill_holes((votes > 0.3 * votes.max())[pieces])
        if away[hand].max() > 0.24 or hand[wrist.real > 0].sum() * cell**2 > 0.075:  # it lies on skin, or its like
            return hand & likely & (away < 0.13), False
        depth = distance_to(~hand) * cell
        fingers = hand[wrist.real > 0.14].sum() * cell**2 > 0.006 and depth[wrist.real > 0.1].max() > 0.046
        fist = depth[wrist.real > 0.02].max() > 0.07
        return hand, bool(hand[abs(wrist) < 0.08].any() and (fingers or fist))


def _border(strip: np.ndarray) -> np.ndarray:
    """For each row of a strip that leads away from a bone, the column in which the arm ends."""
    against, depth, lab = strip[..., 0], strip[..., 1], gaussian_filter(strip[..., 2:], (2, 1.5, 0))
    edges = np.tanh(np.linalg.norm(np.gradient(lab, axis=1), axis=2) / 1.5) * (depth > 2.5)
    scene = (1 - depth).clip(0) * ((columns := np.arange(depth.shape[1])) > 6)
    past_a_slit = np.maximum.accumulate(scene, 1) - scene
    costs = gaussian_filter(against + 1.5 * past_a_slit + ramp(columns, 25, 50), (1, 0)).cumsum(1) - 7 * edges
    return shortest_path(costs - costs.min(1, keepdims=True), reach=3, axis=0)[0]
