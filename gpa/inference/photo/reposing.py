"""Re-poses a person in their own photo, as a puppet whose legs, body and arms are layers of the photo's pixels."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import chain

import numpy as np
from PIL import Image

from gpa.data.canvas import Placement
from gpa.data.images import in_colours_of
from gpa.data.poses.pose import Pose
from gpa.errors import UserError
from gpa.inference.garments import Garment
from gpa.inference.inputs import Person
from gpa.inference.photo.lattice import Lattice, Layer, as_pairs, blurred, closed, distance_to, nearest, ramp, sample
from gpa.inference.photo.parts import ARM, WHOLE, Parts
from gpa.inference.photo.rig import ARMS, Rig, to_line
from gpa.marking import credit_of

_MAX_SIDE = 32_000  # OpenCV's limit
_HALO, _STILL = 0.047, 0.3  # torso lengths of a soft edge around the mask, and cells of travel that is none
# A plain hand's bones from the wrist, each with its start, end and half width: the palm, the thumb and the fingers.
_HAND = [(-0.1, 0.04, 0.04), (0.07, 0.13, 0.052), (0.04 - 0.02j, 0.17 - 0.08j, 0.017)]
_HAND += [(0.14 + 0.025j * x, 0.3 - 0.012 * (x + 0.3) ** 2 + 0.028j * x, 0.014) for x in (-1.5, -0.5, 0.5, 1.5)]


class Wearer:
    """A person cut into parts. One who `lends` a garment takes the profile, skin colour and waist `of` its wearer."""

    def __init__(self, person: Person, of: "Wearer | None" = None, lends: Garment | None = None) -> None:
        if max(person.image.size) > _MAX_SIDE:
            raise UserError(f"{person.name}: a side is longer than {_MAX_SIDE:,} px. Crop it around the person.")
        self.photo: Image.Image = in_colours_of(of.photo, person.image) if of else person.saved or person.image
        self._blending = self.photo.convert("RGBa") if self.photo.mode == "RGBA" else self.photo
        self.pixels, self.rig, self._lends = np.asarray(self._blending), Rig.of(person.pose), lends
        self.lattice = Lattice(self.rig.joints, self.rig.torso, self.photo.size)
        self._halo = _HALO * self.rig.torso / self.lattice.step
        self.parts = parts = Parts(person, self.rig, self.lattice)
        self.colours, self.donors = self.lattice.image(self.pixels), list[Wearer]()
        self._lengthening: float = of.parts.waist - parts.waist + (0.05 if lends == "top" else -0.05) if of else 0.0
        self.tone: np.ndarray = np.percentile(self.colours[parts.skin | ~parts.skin.any()], 65, 0)
        self._tint = blurred(parts.skin, 1.5)[..., None] * (of.tone - self.tone) if of and of.parts.skin.any() else 0

    def reposed(self, pose: Pose, model: tuple[Callable[[], Image.Image], Placement] | None = None) -> Image.Image:
        """The photo with the `pose`, in its pixels. `model` draws its canvas, and has the way from there to here."""
        own, parts, new = self.lattice, self.parts, Rig.of(pose, like=self.rig)
        lattice = Lattice(np.append(self.rig.joints, new.joints), min(self.rig.torso, new.torso), self.photo.size)
        shed = sum((parts.wearing(x._lends) for x in self.donors if x._lends), np.zeros((2, *own.grid.shape))) > 0
        (free, emerging), layers, changed = self._parting(new), [], np.zeros(lattice.grid.shape, bool)
        vacated = np.isin(parts.labels, np.add(ARM, free)) | (shed[0] & parts.mask)
        for layer, move in chain(*zip(*(x._layers(new, shed) for x in (*self.donors, self)), strict=True)):
            moved, leaves, arrives = layer.moved(move, lattice)
            vacated |= (leaves > _STILL * own.step) & (move.func == self._move_body) if layer.lattice is own else False
            changed |= (arrives > _STILL * own.step) | ((moved.alpha > 0) & (layer.lattice is not own))
            layers.append(moved)

        # Only where something left or arrived is the photo painted anew: the scenery, the model's part, and each layer.
        vacated |= parts.stain & (distance_to(vacated) < distance_to(parts.mask & ~vacated))
        erased, canvas = ramp(distance_to(vacated) - self._halo, 1, -1) * ~parts.neighbours, self._blending.copy()
        bare = distance_to(np.max([layer.alpha for layer in layers], 0) < 1) < 3
        self._scenery.paint(canvas, erased * (sample(bare, lattice.cells(own.places)) > 0))
        changed |= sample(erased, own.cells(lattice.places)) > 0
        if model and emerging and max(parts.arms_shown) < WHOLE - 1:
            places = model[1].back().points(as_pairs(lattice.places)) @ (1, 1j)
            arms = ramp(np.min([new.distance(lattice.places, *ARMS[x], beyond=0.2) for x in emerging], 0), 0.07, 0.055)
            colours = sample(np.asarray(in_colours_of(self.photo, model[0]())), places)
            Layer(lattice, self.pixels, as_pairs(0 * places), 0 * arms, colours, arms).paint(canvas)
            changed |= arms > 0
        for layer in layers:
            layer.paint(canvas, distance_to(changed) < 2)
        canvas.info = dict(credit_of(self.photo).items())
        return canvas.convert("RGBA") if canvas.mode == "RGBa" else canvas

    @cached_property
    def _scenery(self) -> Layer:
        taken = closed(distance_to(self.parts.stain) < self._halo + 1, self._halo) | self.parts.neighbours
        return self._layer(np.ones(taken.shape), *self.lattice.patches(self.colours, ~taken))

    def _parting(self, new: Rig) -> tuple[list[int], list[int]]:
        """The sides whose arms leave their place on the body, and those whose hidden pieces come out."""
        apart, shown = abs(self.rig.move_body(self.rig.joints, new) - new.joints) / new.torso, self.parts.arms_shown
        apart = ((apart + (~self.rig.seen | bool(self._lends))) * new.seen)[np.array(ARMS)]
        emerging = [x for x in (0, 1) if apart[x, 1:].max() > (0.25, 0.25, 0.15, np.inf)[shown[x]]]
        shifted = [x in emerging or apart[x, : 1 + shown[x]].max() > 0.1 for x in (0, 1)]
        return [x for x in (0, 1) if shifted[x] or self.donors or self._lends], emerging

    def _layers(self, new: Rig, shed: np.ndarray) -> Iterator[tuple[Layer, partial[np.ndarray]]]:
        """Each leg, the body and each free arm, with its move. A donor's are the garment with a rim, to lie beneath."""
        rig, parts, shown, (free, emerging) = self.rig, self.parts, self.parts.arms_shown, self._parting(new)
        worn = [distance_to(x) < 3.5 for x in parts.wearing(self._lends, lent=True)] if self._lends else ~shed
        for side, (outline, known, hole) in zip((0, 1, None), parts.body(free, bool(self._lends)), strict=True):
            yield self._continued(outline * worn[0], known, hole), partial(self._move_body, new, free, side)
        for side in free:
            best = 1 - side if side in emerging and shown[1 - side] > shown[side] else side  # the other's mirror image
            outline, known = parts.arm(best, side in emerging)
            layer = self._continued(outline * worn[1], known, ~known)
            if side in emerging and shown[best] == WHOLE - 1 and not self._lends:
                layer = self._with_hand(layer, parts.wrists[best])
            yield layer, partial(rig.move_arm, new=new, arm=ARMS[side], mirrored=best != side)

    def _move_body(self, new: Rig, free: list[int], side: int | None, points: np.ndarray) -> np.ndarray:
        """An arm that is not `free` stays part of the body, and takes the cloth beside it along."""
        down = np.interp(self.rig.local(points).real, (0, self.parts.waist, 2), (0, self._lengthening, 0))
        moved = self.rig.move_body(points + down * self.rig.bone(), new, side)
        for arm in (ARMS[x] for x in (0, 1) if x not in free and self.parts.arms_shown[x] > 1):
            share = ramp(self.rig.distance(points, *arm, beyond=0.2), 0.33, 0.03)
            moved += share * (self.rig.move_arm(points, new, arm) - moved)
        return moved

    def _continued(self, outline: np.ndarray, known: np.ndarray, hole: np.ndarray) -> Layer:
        """A layer whose narrow `hole` is filled with a mirror image of the `known` cells beside it."""
        grid, flank = self.lattice.grid, abs(self.rig.local(self.lattice.places).imag) > 0.2  # where hems run across
        inwards = np.where(flank, nearest(grid, known, upright=2), nearest(grid, known, upright=0.9)) - grid
        shifts = inwards * (1 + 0.9 * sample(known, grid + 2 * inwards)) * hole
        return self._layer(ramp(blurred(outline, 1), 0.15, 0.9), shifts, sample(self.colours, grid + shifts))

    def _layer(self, alpha: np.ndarray, shifts: np.ndarray, fill: np.ndarray) -> Layer:
        """The colours `fill`, with the detail of the pixels `shifts` cells away. Where those jump, it is blurred."""
        there, offsets = sample(self.colours, self.lattice.grid + shifts), as_pairs(shifts * self.lattice.step).round()
        gain = ramp(distance_to(np.abs(np.gradient(shifts)).max(0) > 3), 0, 2)[..., None]
        base = fill + 0.7 * (1 - gain) * (blurred(fill, 1.3) - fill) - gain * there + self._tint
        return Layer(self.lattice, self.pixels, offsets, gain[..., 0], base, alpha)

    def _with_hand(self, arm: Layer, wrist: np.ndarray) -> Layer:
        depth = np.max([width - to_line(wrist, start, end) for start, end, width in _HAND], 0)
        share = ramp(wrist.real, -0.04, 0) * (abs(wrist) < 0.45)
        skin = self.tone * (1 - 0.2 * ramp(depth, 0.025, -0.01)[..., None] * (np.arange(len(self.tone)) < 3))
        alpha, base = arm.alpha + share * (ramp(depth, -0.005, 0.005) - arm.alpha), skin - arm.base
        return arm._replace(alpha=alpha, gain=arm.gain * (1 - share), base=arm.base + share[..., None] * base)
