"""Draws an articulated figure whose garments' patterns move with its limbs. Lengths are in torso lengths."""

import colorsys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from PIL import Image

from gpa.data.canvas import Size

Colour = tuple[float, float, float]
Paint = Colour | Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A colour, or the colours at points given across and along a limb."""

_SKINS = ((255, 214, 180), (234, 180, 138), (190, 134, 94), (134, 88, 58), (92, 60, 42))
_HAIRS = ((30, 24, 22), (92, 56, 30), (200, 160, 80), (160, 70, 30), (150, 150, 155))
_LOGOS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "ring": lambda x, y: abs(np.hypot(x, y) - 0.75) < 0.27,
    "cross": lambda x, y: (np.minimum(abs(x), abs(y)) < 0.33) & (np.maximum(abs(x), abs(y)) < 1),
    "diamond": lambda x, y: abs(x) + abs(y) < 1.1,
    "triangle": lambda x, y: (y < 0.85) & (abs(x) < (y + 1) * 0.55),
}


@dataclass(frozen=True)
class Garment:
    pattern: str  # plain, stripes, pinstripes, checks, or the name of a logo
    ground: Colour
    ink: Colour
    period: float
    long: bool

    @staticmethod
    def random(rng: np.random.Generator, patterns: list[str]) -> "Garment":
        hue = rng.random()
        dark = _colour(hue, rng.uniform(0.5, 1), rng.uniform(0.2, 0.7))
        light = _colour(hue + rng.uniform(0.15, 0.85), rng.uniform(0.3, 0.9), rng.uniform(0.85, 1))
        ground, ink = (dark, light) if rng.random() < 0.6 else (light, dark)
        return Garment(str(rng.choice(patterns)), ground, ink, rng.uniform(0.36, 0.56), rng.random() < 0.6)

    def cloth(self, across: np.ndarray, along: np.ndarray) -> np.ndarray:
        rows, columns = along / self.period % 1 < 0.5, (across / self.period + 0.25) % 1 < 0.5
        inked = {"stripes": rows, "pinstripes": columns, "checks": rows ^ columns}.get(self.pattern, rows & False)
        return np.where(inked[:, None], self.ink, self.ground)

    def chest(self, across: np.ndarray, along: np.ndarray) -> np.ndarray:
        if self.pattern not in _LOGOS:
            return self.cloth(across, along)
        return np.where(_LOGOS[self.pattern](across / 0.27, (along - 0.42) / 0.27)[:, None], self.ink, self.ground)


@dataclass(frozen=True)
class Outfit:
    top: Garment
    bottom: Garment
    skin: Colour
    hair: Colour
    shoes: Colour

    @staticmethod
    def random(rng: np.random.Generator) -> "Outfit":
        return Outfit(
            top=Garment.random(rng, ["stripes", "stripes", "pinstripes", "checks", "checks", *_LOGOS]),
            bottom=Garment.random(rng, ["plain", "plain", "plain", "stripes"]),
            skin=_SKINS[rng.integers(len(_SKINS))],
            hair=_HAIRS[rng.integers(len(_HAIRS))],
            shoes=_colour(rng.random(), 0.5, rng.uniform(0.1, 0.5)),
        )


@dataclass(frozen=True)
class Build:
    """How stout a figure is, and how its cloth catches the light."""

    girth: float = 1.0  # of the limbs and the head
    chest: float = 0.31  # half of the torso's width, without its rounded edge
    shade: float = 0.0
    folds: tuple[float, float] = (0.0, 0.0)  # waves for each torso length, across and along a limb
    head: float = 1.0  # its size, beside the girth
    hair: float = 0.0  # how far it hangs down from the crown
    skirt: float = 0.0  # its length


def towards(angle: float) -> np.ndarray:
    """The unit vector at an angle: 0 is down, and a quarter turn is to the image's right."""
    return np.array([np.sin(angle), np.cos(angle)])


def random_joints(rng: np.random.Generator, size: Size) -> np.ndarray:
    """A standing pose that faces the viewer: (18, 2) in pixels, inside an image of `size`."""
    joints = np.zeros((18, 2))
    lean, nod = rng.uniform(-0.22, 0.22), rng.uniform(-0.25, 0.25)
    down, right = towards(lean), towards(lean + np.pi / 2)
    joints[0] = -0.36 * towards(lean + nod)
    for side, shoulder, hip, eye in ((-1, 2, 8, 14), (1, 5, 11, 15)):
        arm, leg = lean + side * rng.uniform(0.2, 2.0), side * rng.uniform(-0.03, 0.5)
        joints[shoulder] = side * 0.42 * right + 0.04 * down
        joints[shoulder + 1] = joints[shoulder] + 0.48 * towards(arm)
        joints[shoulder + 2] = joints[shoulder + 1] + 0.44 * towards(arm + side * rng.uniform(-0.7, 1.4))
        joints[hip] = down + side * 0.22 * right
        joints[hip + 1] = joints[hip] + 0.56 * towards(leg)
        joints[hip + 2] = joints[hip + 1] + 0.54 * towards(leg - side * rng.uniform(0, 0.6))
        outwards = side * towards(lean + nod + np.pi / 2)
        joints[eye] = joints[0] * 1.15 + 0.1 * outwards
        joints[eye + 2] = joints[0] * 1.05 + 0.24 * outwards
    low, high = joints.min(0) - (0.14, 0.27), joints.max(0) + 0.14
    scale = min(size[1] * rng.uniform(0.29, 0.34), *(np.array(size) / (high - low)))
    slack = np.array(size) - (high - low) * scale
    return (joints - low) * scale + slack * rng.uniform(0.2, 0.8, 2) - 0.5


def draw_figure(
    outfit: Outfit,
    joints: np.ndarray,
    size: Size,
    face: bool = True,
    build: Build | None = None,
    background: np.ndarray | None = None,
) -> Image.Image:
    """The figure on white or a `background`, drawn at twice the size. Without a `face` it is seen from behind."""
    build = build or Build()
    points = (joints + 0.5) * 2 - 0.5
    neck, pelvis = points[1], (points[8] + points[11]) / 2
    unit = float(np.linalg.norm(pelvis - neck))
    pixels = np.full((size[1] * 2, size[0] * 2, 3), 255, np.uint8) if background is None else background

    def limb(start: np.ndarray, end: np.ndarray, radius: float, paint: Paint, half_width: float = 0.0) -> None:
        """A limb's mask: all within `radius` of the segment, after widening that to a rectangle of `half_width`."""
        radius *= build.girth
        reach = (radius + half_width) * unit + 1
        left, top = np.maximum(np.minimum(start, end) - reach, 0).astype(int)
        right, bottom = np.maximum(np.maximum(start, end) + reach + 1, 0).astype(int)
        window = pixels[top:bottom, left:right]
        x = (np.arange(window.shape[1]) + left - start[0]) / unit
        y = (np.arange(window.shape[0])[:, None] + top - start[1]) / unit
        length = np.linalg.norm(end - start)
        dx, dy = (end - start) / length if length else (0.0, 1.0)
        across, along = x * dy - y * dx, x * dx + y * dy
        outside = np.maximum(abs(across) - half_width, 0) ** 2 + (along - along.clip(0, length / unit)) ** 2
        inside = outside < radius**2
        across, along = across[inside], along[inside]
        colours = paint(across, along) if callable(paint) else paint
        if build.shade and radius:  # darker towards the limb's rim, and in the folds
            waves = np.sin(build.folds[0] * across + 2 * np.sin(build.folds[1] * along))
            folds = waves * np.cos(build.folds[1] * (along + across))
            light = 1 + build.shade * (0.6 * folds - outside[inside] / radius**2)
            colours = (np.asarray(colours) * light[:, None]).clip(0, 255)
        window[inside] = colours

    for hip in (8, 11):
        limb(points[hip + 1], points[hip + 2], 0.14, outfit.bottom.cloth if outfit.bottom.long else outfit.skin)
        limb(points[hip], points[hip + 1], 0.2, outfit.bottom.cloth)
        limb(points[hip + 2], points[hip + 2], 0.15, outfit.shoes)
    if build.skirt:
        limb(pelvis, pelvis + (pelvis - neck) * build.skirt, 0.1, outfit.bottom.cloth, half_width=1.5 * build.chest)
    crown = points[0] + (points[0] - neck) * 0.2 * build.head
    mane = crown, crown + (pelvis - neck) * build.hair, 0.26 * build.head, outfit.hair
    if build.hair and face:
        limb(*mane)
    limb(neck, points[0], 0.1, outfit.skin)
    limb(neck + (pelvis - neck) * 0.04, neck + (pelvis - neck) * 0.9, 0.12, outfit.top.chest, half_width=build.chest)
    limb(crown, crown if face else mane[1], *mane[2:])
    limb(points[0], points[0], 0.22 * build.head, outfit.skin if face else outfit.hair)
    for shoulder, eye in ((2, 14), (5, 15)):
        limb(points[eye], points[eye], 0.04 * face, (25, 20, 20))
        limb(points[shoulder + 1], points[shoulder + 2], 0.11, outfit.top.cloth if outfit.top.long else outfit.skin)
        limb(points[shoulder], points[shoulder + 1], 0.135, outfit.top.cloth)
        limb(points[shoulder + 2], points[shoulder + 2], 0.115, outfit.skin)
    return Image.fromarray(pixels).reduce(2)


def _colour(hue: float, saturation: float, value: float) -> Colour:
    return colorsys.hsv_to_rgb(hue % 1, saturation, 255 * value)
