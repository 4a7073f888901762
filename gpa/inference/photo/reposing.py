"""Re-poses a person in their own photo, as a puppet of layers that keep the photo's pixels.

Each leg, the body and each arm is a layer, which a mesh bends with the skeleton. Patches fill in what a layer uncovers,
and the model draws the arms that the photo does not show.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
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
from gpa.inference.photo.lattice import Lattice, as_pairs, blurred, cv2, distance_to, ramp, sample
from gpa.inference.photo.parts import ARM, WHOLE, Parts
from gpa.inference.photo.rig import ARMS, LEGS, NECK, Rig
from gpa.marking import credit_of

_MAX_SIDE = 32_000  # OpenCV's limit
_HALO, _STILL, _MESH = 3.5, 0.3, 3  # cells: of a soft edge around the mask, of travel that is none, and of a triangle


@dataclass(frozen=True)
class _Layer:
    lattice: Lattice
    alpha: np.ndarray
    pixels: np.ndarray  # a whole photo's
    move: Callable[[np.ndarray, Rig], np.ndarray]  # takes its points to a new pose

    def moved(self, new: Rig, lattice: Lattice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The layer's alpha on another lattice, each cell's offset to its pixels, and which of its own cells travel."""
        vertices = self.lattice.places[::_MESH, ::_MESH]
        near, moved = distance_to(self.alpha > 0)[::_MESH, ::_MESH] < 2.5 * _MESH, vertices.astype(complex)
        moved[near] = self.move(moved[near], new)
        index = np.arange(near.size).reshape(near.shape)
        a, b, c, d = index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]
        triangles = np.stack([a, b, d, c, d, b], 2)[near[:-1, :-1] & near[1:, 1:] & near[1:, :-1] & near[:-1, 1:]]
        triangles = triangles.reshape(-1, 3)
        before, after = vertices.ravel()[triangles], lattice.cells(moved.ravel()[triangles])
        u, v = (after[:, 1:] - after[:, :1]).T
        area, corners = (u.conj() * v).imag + 1e-9, (as_pairs(after) * 16).round().astype(np.int32)
        owners, source = np.full(lattice.places.shape, -1, np.int32), lattice.places.copy()
        # Where a joint folds, the triangles with the layer's pixels lie on top.
        for triangle in np.argsort(self.alpha[::_MESH, ::_MESH].ravel()[triangles].sum(1), kind="stable").tolist():
            cv2.fillConvexPoly(owners, corners[triangle], triangle, shift=4)
        n = owners[covered := owners >= 0]
        point = lattice.cells(source[covered]) - after[n, 0]
        shares = (np.stack([(point.conj() * v[n]).imag, (u[n].conj() * point).imag], 1) / area[n, None]).clip(-1, 2)
        source[covered] = before[n, 0] + (shares * (before[n, 1:] - before[n, :1])).sum(1)
        travel = cv2.resize(abs(moved - vertices), self.alpha.shape[::-1]) / self.lattice.step
        alpha = sample(self.alpha, self.lattice.cells(source)) * (distance_to(~covered) > 1)
        return alpha, source - lattice.places, (travel > _STILL) & (self.alpha > 0.1)


class Wearer:
    """A person cut into layers. A `garment`'s donor takes the profile, skin colour and waist `of` its wearer."""

    def __init__(self, person: Person, of: "Wearer | None" = None, garment: Garment | None = None) -> None:
        if max(person.image.size) > _MAX_SIDE:
            raise UserError(f"{person.name}: a side is longer than {_MAX_SIDE:,} px. Crop it around the person.")
        self.photo: Image.Image = in_colours_of(of.photo, person.image) if of else person.saved or person.image
        self.pixels = np.array(self.photo.convert("RGBa") if self.photo.mode == "RGBA" else self.photo)  # so it blends
        self.rig = rig = Rig.of(person.pose)
        self.lattice = lattice = Lattice(rig.joints, rig.torso, self.photo.size)
        self.parts = parts = Parts(person, rig, lattice)
        self._lends, tucked_in = garment, 0.05 if garment == "top" else -0.05
        self._lengthening: float = of.parts.waist - parts.waist + tucked_in if of else 0.0
        if of and parts.skin.any() and of.parts.skin.any():
            own, wanted = (np.median(x.lattice.image(x.pixels)[x.parts.skin], 0) for x in (self, of))
            tint = blurred(parts.skin, 1.5)[..., None] * (wanted - own)
            lattice.paint(self.pixels, parts.mask, self.pixels.copy(), 0 * lattice.places, tint)

        # The body has its own copy of the photo, with cloth where the arms were.
        arms, body = distance_to(parts.labels >= ARM) < 3, self.pixels.copy()
        shoulders = [rig.distance(lattice.places, arm[0]) for arm in ARMS]
        patches = lattice.patches(self.pixels, ~arms & (distance_to(~parts.mask) > 2))
        hidden = arms * _soft(distance_to(parts.body) < 4) * ramp(np.minimum(*shoulders), 0.1, 0.16)
        lattice.paint(body, hidden, self.pixels, *patches)
        left, depth = rig.between_legs(lattice.places)
        legs = [((left > 0.5) == side) | (rig.distance(lattice.places, *LEGS[side]) < 0.07) for side in (0, 1)]
        alphas = [_soft(parts.body & leg) * (depth > parts.hem - 0.1) for leg in legs]
        self.layers = [  # from back to front
            _Layer(lattice, alpha, body, partial(self._move_body, side=side))
            for alpha, side in zip([*alphas, _soft(parts.body) * (depth < parts.hem)], (0, 1, None), strict=True)
        ]
        for side, arm in enumerate(ARMS):
            alpha = _soft((parts.labels == ARM + side) | (parts.mask & (shoulders[side] < 0.06)))
            self.layers.append(_Layer(lattice, alpha, self.pixels, partial(rig.move_arm, arm=arm)))

    @cached_property
    def scenery(self) -> tuple[np.ndarray, np.ndarray]:
        clear = distance_to(distance_to(self.parts.stain) > _HALO + 3) < 3  # of slits, too
        return self.lattice.patches(self.pixels, clear & ~self.parts.neighbours)

    def emerging(self, new: Rig) -> list[int]:
        """The sides whose arms the photo hides, wholly or in part, and the new pose brings out."""
        moved = abs(new.local(new.joints) - self.rig.local(self.rig.joints)) > 0.25
        moved |= ~self.rig.seen | bool(self._lends)
        return [x for x in (0, 1) if self.parts.arms_shown[x] < WHOLE and (moved & new.seen)[ARMS[x][1:]].any()]

    def posable(self, new: Rig, shed: np.ndarray) -> list[_Layer]:
        """The layers without what is `shed`; of a donor's, the garment with a rim and the neck, to lie underneath.

        An emerging arm is the other's mirror image, if the photo shows more of that.
        """
        shares = list(~shed)
        if self._lends:
            neck = self.parts.skin & (self.rig.distance(self.lattice.places, NECK) < 0.25) & (self._lends == "top")
            worn = zip(self.parts.wearing(self._lends), self.layers, strict=True)
            shares = [distance_to((x | neck) & (layer.alpha > 0.5)) < 3.5 for x, layer in worn]
        layers = [replace(x, alpha=x.alpha * _soft(share)) for x, share in zip(self.layers, shares, strict=True)]
        for side in self.emerging(new):
            if self.parts.arms_shown[1 - side] > self.parts.arms_shown[side]:
                move = partial(self.rig.move_arm, arm=ARMS[side], mirrored=True)
                layers[3 + side] = replace(layers[4 - side], move=move)
        return layers

    def _move_body(self, points: np.ndarray, new: Rig, side: int | None) -> np.ndarray:
        down = np.interp(self.rig.local(points).real, (0, self.parts.waist, 2), (0, self._lengthening, 0))
        return self.rig.move_body(points + down * self.rig.bone(), new, self.parts.hem, side)


def repose(
    wearer: Wearer, pose: Pose, garments: Mapping[Garment, Wearer], drawn: tuple[Image.Image, Placement] | None = None
) -> Image.Image:
    """The wearer's photo with them in the `pose`, which is in its pixels, and with `garments` from other photos.

    `drawn` is the model's canvas in that pose, and the photo's placement on it.
    """
    old, own, parts, photo = wearer.rig, wearer.lattice, wearer.parts, wearer.photo
    new = Rig.of(pose, like=old)
    lattice = Lattice(np.append(old.joints, new.joints), min(old.torso, new.torso), photo.size)
    shed = np.zeros((len(wearer.layers), *own.places.shape), bool)
    for name in garments:
        shed |= parts.wearing(name)
    outfits = [x.posable(new, shed) for x in (*(garments[name] for name in sorted(garments)), wearer)]
    vacated = np.isin(parts.labels, np.add(ARM, wearer.emerging(new)))
    vacated |= (shed & [layer.alpha > 0 for layer in wearer.layers]).any(0)
    warps, changed = [], np.zeros(lattice.places.shape, bool)
    for layer in chain.from_iterable(zip(*outfits, strict=True)):
        alpha, offsets, travels = layer.moved(new, lattice)
        warps.append((alpha, layer.pixels, offsets))
        vacated |= travels if layer.lattice is own else False
        changed |= (alpha > 0) & ((abs(offsets) > _STILL * own.step) | (layer.lattice is not own))

    # Only where something left or arrived is the photo painted anew: the scenery, the model's part, then each layer.
    vacated |= parts.stain & (distance_to(vacated) < distance_to(parts.mask & ~vacated))
    erased, canvas = ramp(distance_to(vacated), _HALO + 1, _HALO - 1) * ~parts.neighbours, wearer.pixels.copy()
    own.paint(canvas, erased, wearer.pixels, *wearer.scenery)
    changed |= sample(erased, own.cells(lattice.places)) > 0
    if drawn and max(parts.arms_shown) < WHOLE:
        colours, places = np.asarray(in_colours_of(photo, drawn[0])), drawn[1].points(as_pairs(lattice.places))
        for side in wearer.emerging(new):
            arm = ramp(new.distance(lattice.places, *ARMS[side], beyond=0.03), 0.075, 0.055)
            lattice.paint(canvas, arm, colours, places @ (1, 1j) - lattice.places)
            changed |= arm > 0
    for alpha, pixels, offsets in warps:
        lattice.paint(canvas, alpha * (distance_to(changed) < 2), pixels, offsets)
    result = Image.frombytes(photo.mode.replace("A", "a"), photo.size, canvas.data)
    result = result.convert("RGBA") if photo.mode == "RGBA" else result
    result.info.update(credit_of(photo).items())
    return result


def _soft(mask: np.ndarray) -> np.ndarray:
    """A mask with a smooth edge, which lies a little inside it."""
    return ramp(blurred(mask, 1.0), 0.3, 0.8)
