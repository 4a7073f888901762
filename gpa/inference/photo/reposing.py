"""Re-poses a person in their own photo, by moving the layers of their puppet and painting what has changed."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial, reduce
from itertools import chain
from operator import itemgetter

import numpy as np
from PIL import Image
from scipy.ndimage import binary_propagation

from gpa.data.canvas import Placement
from gpa.data.images import in_colours_of
from gpa.data.poses.pose import Pose
from gpa.errors import UserError
from gpa.inference.garments import Garment
from gpa.inference.inputs import Person
from gpa.inference.photo.arms import WHOLE
from gpa.inference.photo.lattice import Lattice, as_pairs, blurred, closed, cv2, distance_to, mean, mixed, ramp, sample
from gpa.inference.photo.layers import Layer, Source
from gpa.inference.photo.palette import Palette
from gpa.inference.photo.parts import ARM, Parts
from gpa.inference.photo.puppet import Puppet
from gpa.inference.photo.rig import ARMS, FACE, NECK, PELVIS, Rig
from gpa.marking import credit_of

_MAX_SIDE = 32_000  # OpenCV's limit
_HALO, _STILL = 0.047, 0.3  # torso lengths of a soft edge around the mask, and cells of travel that is none


class Wearer:
    """A person cut into parts. One who `lends` a garment takes the profile, skin colour and waist `of` its wearer."""

    def __init__(self, person: Person, of: "Wearer | None" = None, lends: Garment | None = None) -> None:
        if max(person.image.size) > _MAX_SIDE:
            raise UserError(f"{person.name}: a side is longer than {_MAX_SIDE:,} px. Crop it around the person.")
        self.photo: Image.Image = in_colours_of(of.photo, person.image) if of else person.saved or person.image
        self._blending = self.photo.convert("RGBa") if self.photo.mode == "RGBA" else self.photo
        self.rig, self._lends, self.donors = Rig.of(person.pose), lends, list[Wearer]()
        pixels = np.empty((*self.photo.size[::-1], len(self.photo.mode)), np.uint8)
        for top in range(0, len(pixels), 64):  # all at once, Pillow would hold them twice
            rows = pixels[top : top + 64]
            rows[:] = np.asarray(self._blending.crop((0, top, self.photo.width, top + len(rows))))
        if of and (shrink := self.rig.torso / of.rig.torso) > 1.3:  # a fine weave would give moiré
            pixels = cv2.blur(pixels, (2 * round(shrink / 2) + 1,) * 2)
        self.lattice = lattice = Lattice(self.rig.joints, self.rig.torso, self.photo.size)
        self._source, self._halo = Source(pixels, lattice, lattice.image(pixels)), _HALO * self.rig.torso / lattice.step
        srgb = self._source.colours if self.photo is person.image else lattice.image(np.asarray(person.image))
        self.parts = Parts(person, Palette(self.rig, lattice, srgb))
        self.puppet: Puppet = Puppet(self.parts, self._source, of.puppet.tone if of else None)
        self._lengthening = of.parts.waist - self.parts.waist + (0.08 if lends == "top" else -0.08) if of else 0.0

    def reposed(self, pose: Pose, model: tuple[Callable[[], Image.Image], Placement] | None = None) -> Image.Image:
        """The photo with the `pose`, in its pixels. `model` draws its canvas, and has the way from there to here."""
        own, parts, new = self.lattice, self.parts, Rig.of(pose, like=self.rig)
        lattice = Lattice(np.append(self.rig.joints, new.joints), min(self.rig.torso, new.torso), self.photo.size)
        kept = np.min(
            [np.ones((2, *own.grid.shape)), *(self.puppet.without(x._lends) for x in self.donors if x._lends)], 0
        )
        (free, emerging), layers, changed = self._parting(new), [], np.zeros(lattice.grid.shape, bool)
        vacated = np.any([parts.mask & (kept[0] < 0.5), *((parts.labels == ARM + x) | parts.loads[x] for x in free)], 0)
        lost = parts.mask.copy()  # what no layer of the body has
        hidden = [x for x in (0, 1) if parts.arms[x].shown < 2 and x not in emerging]  # so a lent sleeve goes behind
        stack = chain(*(x._layers(new, hidden) for x in self.donors), self._layers(new, []))
        for _, layer, move in sorted(stack, key=itemgetter(0)):
            lent, body = layer.lattice is not own, move.func == self._move_body
            alpha = layer.alpha * (lent or move.func == self.rig.move_load or kept[1 - body])
            moved, leaves, arrives = layer._replace(alpha=alpha).moved(move, lattice)
            vacated |= body and leaves > _STILL * own.step
            lost &= not body or alpha < 0.5
            changed |= moved.alpha > 0 if lent else arrives > _STILL * own.step
            layers.append(moved)
        layers, rounded = _rounded(layers, new, [ARMS[x] for x in free], changed)

        # Only where something left or arrived is the photo painted anew: the scenery, the model's part, and each layer.
        vacated |= lost & (distance_to(vacated) < 10)
        vacated |= parts.stain & (distance_to(vacated) < distance_to(parts.mask & ~vacated))
        erased, canvas = ramp(distance_to(vacated) - self._halo, 1, -1) * ~parts.neighbours, self._blending.copy()
        bare = distance_to(np.max([layer.alpha for layer in layers], 0) < 1) < 3
        self._scenery.paint(canvas, erased * (sample(bare, lattice.cells(own.places)) > 0))
        changed |= rounded | (sample(erased, own.cells(lattice.places)) > 0)
        if model and emerging and max(x.shown for x in parts.arms) < WHOLE - (self.puppet.tone is not None):
            places = model[1].back().points(as_pairs(lattice.places)) @ (1, 1j)
            arms = ramp(np.min([new.distance(lattice.places, *ARMS[x], beyond=0.2) for x in emerging], 0), 0.07, 0.055)
            colours = sample(np.asarray(in_colours_of(self.photo, model[0]())), places)
            Layer(lattice, self._source, as_pairs(0 * places), 0 * arms, colours, arms).paint(canvas)
            changed |= arms > 0
        for layer in layers:
            layer.paint(canvas, distance_to(changed) < 2)
        canvas.info = dict(credit_of(self.photo).items())
        return canvas.convert("RGBA") if canvas.mode == "RGBa" else canvas

    @cached_property
    def _scenery(self) -> Layer:
        taken = closed(distance_to(self.parts.stain) < self._halo + 1, self._halo) | self.parts.neighbours
        ones = np.ones(taken.shape, np.float32)
        return self.puppet.figure._replace(detail=ones, colours=self._source.colours, alpha=ones).patched(~taken, taken)

    def _parting(self, new: Rig) -> tuple[list[int], list[int]]:
        """The sides whose arms leave their place on the body, and those whose hidden pieces come out."""
        apart = abs(self.rig.move_body(self.rig.joints, new) - new.joints) / new.torso
        apart = ((apart + (~self.rig.seen | bool(self._lends))) * new.seen)[np.array(ARMS)]
        shown = [arm.shown for arm in self.parts.arms]
        emerging = [x for x in (0, 1) if apart[x, 1:].max() > (0.25, 0.25, 0.15, np.inf)[shown[x]]]
        shifted = [x in emerging or apart[x, : 1 + shown[x]].max() > 0.1 for x in (0, 1)]
        undressed = any(x._lends == "top" for x in self.donors)
        return [x for x in (0, 1) if shifted[x] or undressed or self._lends], emerging

    def _layers(self, new: Rig, behind: list[int]) -> Iterator[tuple[int, Layer, partial[np.ndarray]]]:
        """Each leg, the body, long hair, and each free arm and its load; with its depth from behind, and its move."""
        rig, parts, (free, emerging) = self.rig, self.parts, self._parting(new)
        right, left = (rig.move_body(rig.joints[8:14], new, side) for side in (0, 1))
        for leg, layer in self.puppet.body(free, self._lends, split=abs(right - left).max() > 0.02 * new.torso):
            yield 2 if leg is None else leg, layer, partial(self._move_body, new, free, leg)
        if free and parts.hair.any() and not self._lends:
            yield 6, self.puppet.cut(closed(parts.hair, 3)), partial(self._move_body, new, free, None)
        for side in free if self._lends != "bottom" else ():
            if parts.loads[side].any() and not self._lends:
                yield 3, self.puppet.cut(parts.loads[side]), partial(rig.move_load, new=new, arm=ARMS[side])
            mirrored = side in emerging and parts.rank(1 - side) > parts.rank(side) + 0.5
            arm, emerges = parts.arms[side ^ mirrored], side in emerging
            if not arm.shown:
                continue
            layer = self.puppet.arm(side ^ mirrored, emerges, emerges and arm.shown == WHOLE - 1 and not self._lends)
            if self._lends:  # the wearer keeps their hands
                layer = layer._replace(alpha=layer.alpha * ramp(arm.wrist.real * (abs(arm.wrist) < 0.55), 0.12, 0.05))
            bend = rig.bend(arm.joints) * (-1) ** mirrored * (arm.shown > 1)
            rolled = abs(bend) > 0.7 and new.bend(ARMS[side]) * np.sign(bend) < -0.5  # an elbow bends one way only
            move = partial(rig.move_arm, new=new, arm=ARMS[side], mirrored=mirrored, rolled=rolled)
            yield -1 if side in behind else 4 + side, layer, move

    def _move_body(self, new: Rig, free: list[int], side: int | None, points: np.ndarray) -> np.ndarray:
        """An arm that is not `free` stays part of the body, and takes the cloth beside it along."""
        down = np.interp(self.rig.local(points).real, (0, self.parts.waist, 2), (0, self._lengthening, 0))
        moved = self.rig.move_body(points + down * self.rig.bone(), new, side)
        for arm in (ARMS[x] for x in (0, 1) if x not in free and self.parts.arms[x].shown > 1):
            share = ramp(self.rig.distance(points, *arm, beyond=0.2), 0.33, 0.03)
            moved += share * (self.rig.move_arm(points, new, arm) - moved)
        return moved


def _rounded(layers: list[Layer], rig: Rig, arms: list[list[int]], moved: np.ndarray) -> tuple[list[Layer], np.ndarray]:
    """The layers without crumbs, or notches and spurs at the crotch and the arms' joints; and where they differ."""
    lattice, cover = layers[0].lattice, np.max([x.alpha for x in layers], 0)
    spots = rig.joints[PELVIS] + 0.25 * rig.bone(), *(rig.joints[arm[n]] for n in (0, 1) for arm in arms)
    near = ramp(np.array([abs(lattice.places - complex(x)) for x in spots]) / rig.torso, 0.27, 0.18)
    near *= ramp(distance_to(moved), 8, 3) * ramp(rig.distance(lattice.places, NECK, FACE), 0.24, 0.3)
    change = ramp(blurred(cover, 0.04 * rig.torso / lattice.step), 0.38, 0.56) - cover
    smooth = cover + change * np.where(change > 0, near[: 1 + len(arms)].max(0), near.max(0))  # elbows keep their crook
    smooth *= ~moved | (distance_to(binary_propagation(distance_to(smooth < 0.5) > 4, mask=smooth > 0.2)) < 2)
    colours = mean(reduce(lambda x, y: mixed(x, y.colours, y.alpha > 0.5), layers, layers[0].colours), cover > 0.9, 2)
    web = layers[0]._replace(detail=0 * cover, colours=colours, alpha=smooth * (distance_to(smooth > cover + 0.3) < 2))
    return [web, *(x._replace(alpha=np.minimum(x.alpha, smooth)) for x in layers)], abs(smooth - cover) > 0.1
