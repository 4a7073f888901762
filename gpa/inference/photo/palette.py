"""Compares the colours of a lattice's cells with those of examples, and with skin."""

from functools import cache, partial

import numpy as np
from scipy.spatial import KDTree

from gpa.inference.photo.lattice import Lattice, cv2, mean
from gpa.inference.photo.rig import Rig


class Palette:
    """A photo's sRGB `colours` around a figure. `cell` is a cell's side, and `trunk` its place, in torso lengths."""

    def __init__(self, rig: Rig, lattice: Lattice, colours: np.ndarray) -> None:
        self.rig, self.lattice, self.places, self.cell = rig, lattice, lattice.places, lattice.step / rig.torso
        self.rgb, self.trunk = colours.astype(np.uint8), rig.local(self.places)
        self.lab = cv2.cvtColor(self.rgb / np.float32(255), cv2.COLOR_RGB2Lab)
        # Sleeves and hems end at some distance from the neck, so that counts most.
        self._features = np.dstack([self.lab * (0.7, 1, 1), 70 * abs(self.trunk), 10 * self.trunk.imag])
        self.distance = cache(partial(rig.distance, self.places))
        face = self.lab[(self.distance(0) < 0.08) & rig.seen[0]]
        self.unlike_skin = _unlike_skin(self.lab, face) if len(face) else np.full(self.places.shape, 9.0)
        self.skin = self.unlike_skin < 0.85

    def unlike(self, cells: np.ndarray, examples: np.ndarray, features: int = 5) -> np.ndarray:
        """How far each of the cells is from its likest examples, in CIELAB units, with a share for their places."""
        tree = KDTree(self._features[examples][:: 1 + examples.sum() // 900, :features], balanced_tree=False)
        return tree.query(self._features[cells][:, :features], 4, eps=2)[0].mean(1).clip(max=50)

    def liker(self, cells: np.ndarray, these: np.ndarray, those: np.ndarray, blur: float) -> np.ndarray:
        """Positive where the `cells` have the colours of `these` rather than of `those`."""
        odds = np.zeros(cells.shape)
        odds[cells] = np.log((3 + self.unlike(cells, those, 3)) / (3 + self.unlike(cells, these, 3)))
        return mean(odds, cells, blur)


def _unlike_skin(lab: np.ndarray, face: np.ndarray) -> np.ndarray:
    """How far the colours are from a hand's, by those of the `face`. Most skin is below 1, in light or shade."""
    hues = face[:, 1] + 1j * face[:, 2]
    usual = (abs(np.angle(hues) - 0.8) < 0.55) & (abs(hues) > 0.7 * np.percentile(abs(hues), 75))
    face = face[usual] if usual.mean() > 0.1 else face  # without sunglasses, dyed hair or the wall beside a profile
    tone = np.median(face[face[:, 0] >= np.percentile(face[:, 0], 30)], 0)
    own, others = (x[..., 1] + 1j * x[..., 2] + 1e-3 for x in (tone, lab))
    if abs(own) < 4:  # a photo without colours
        return np.hypot((lab[..., 0] - tone[0]) / 50, abs(others - own) / 15)
    hue = np.angle(others / own) + 0.08 + 0.25 * (np.angle(own) - 0.8)  # hands are redder, and beige is yellower
    chroma = np.log((abs(others) + 3) / (abs(own) + 3)) + 0.16
    return np.sqrt(
        ((lab[..., 0] - 0.3 * tone[0] - 55) / 65) ** 2 + np.maximum(hue / 0.4, -hue / 0.7) ** 2 + (chroma / 0.93) ** 2
    )
