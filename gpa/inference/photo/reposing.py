"""Re-poses a person in their own photo, with the photo's own detail (after HiFill, Yi et al., CVPR 2020).

The model draws the person twice: in their own pose, and in the new one. What differs between the two is what it has
learnt, so its blur and its faults on this photo cancel. Its attention says where in the photo each pixel is fetched,
and its colours are added to that. Where it drew something that the photo does not show, its drawing stands alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from PIL import Image
from scipy.ndimage import binary_dilation

from gpa.data.canvas import Placement
from gpa.data.poses.pose import Pose
from gpa.errors import UserError
from gpa.inference.framing import onto
from gpa.inference.garments import Garment, garment_regions
from gpa.inference.inputs import Person
from gpa.inference.photo.background import grain_shifts, person_mask, smooth_fill
from gpa.inference.photo.lattice import Lattice, Layer, assemble, blurred, bone_gaps, ramp, sample, torso_length
from gpa.inference.photo.matching import match

_MAX_SIDE = 32_000  # OpenCV's limit
_SAME_COLOUR, _OTHER_COLOUR = 25.0, 60.0  # of 255: differences up to which the model copied, and from which it drew
_MOST_DEPARTURE = 0.25  # torso lengths by which the attention may correct the poses' map
_HALO = 4  # cells around the mask, where a soft edge or a shadow is
_GRAIN = 0.8  # how much of the neighbouring background's texture the filled one gets
_STILL, _MOVED = 0.3, 1.5  # cells of travel up to which a place is kept, and from which it is erased
_OUTSIDE, _INSIDE = 0.3, 0.65  # values of the mask
_LIMB_EDGE = 0.04  # torso lengths over which a limb that the model drew fades out


@dataclass(frozen=True)
class Drawn:
    """A canvas (H, W, 3) that the model drew, where its attention fetched each pixel (H, W, 2), and its placement."""

    pixels: np.ndarray
    positions: np.ndarray | None
    placement: Placement


@dataclass(frozen=True)
class Wearer:
    """A person, and the model's drawing of them in their own pose."""

    person: Person
    still: Drawn

    @cached_property
    def pixels(self) -> np.ndarray:
        if max(self.person.image.size) > _MAX_SIDE:
            raise UserError(f"{self.person.name}: a side is longer than {_MAX_SIDE:,} px. Crop it around the person.")
        return np.asarray(self.person.image)

    def mask_on(self, lattice: Lattice) -> np.ndarray:
        own, mask = self._mask
        places = lattice.places()
        covered = ((places >= np.subtract(own.box[:2], 0.5)) & (places <= own.box[2:])).all(2)
        return sample(mask, own.of_photo(places)) * covered

    @cached_property
    def _mask(self) -> tuple[Lattice, np.ndarray]:
        return person_mask(self.person)


@dataclass(frozen=True)
class _Figure:
    """A re-posed figure on the lattice: its opacity, and its colours as a layer plus a smooth part."""

    alpha: np.ndarray
    layer: Layer
    smooth: np.ndarray
    travel: np.ndarray  # how many cells each of the wearer's own has moved


def repose(wearer: Wearer, drawn: Drawn, pose: Pose, garments: Sequence[tuple[Garment, Wearer, Drawn]]) -> Image.Image:
    """The wearer's photo with them in the `pose`, which is in its pixels, and with `garments` from other photos."""
    person = wearer.person
    lattice = Lattice.around([person.pose, pose], person.image.size)
    regions = garment_regions(lattice.pose(pose), lattice.size) if garments else {}
    swapped = sum((regions[garment] for garment, *_ in garments), np.zeros(lattice.size[::-1], np.float32)).clip(0, 1)
    own = _move_figure(wearer, lattice, drawn, lattice, pose)
    figures = [(1 - swapped, own)]
    for garment, donor, donor_drawn in garments:
        donor_lattice = _matching(lattice, person.pose, donor.person.pose)
        figures.append((regions[garment], _move_figure(donor, donor_lattice, donor_drawn, lattice, pose)))

    # What has not moved stays as it is, its soft edges included.
    hole = binary_dilation(wearer.mask_on(lattice) > 0.2, iterations=_HALO)
    soft_hole = ramp(blurred(hole, 1.0), 0.05, 0.6)
    has_moved = ramp(blurred(own.travel, 1.0), _STILL, _MOVED)
    erased = soft_hole * np.maximum(has_moved, swapped)
    behind = 1 - sum(share * figure.alpha for share, figure in figures)
    kept = Layer(wearer.pixels, (behind * (1 - erased)).astype(np.float32))
    layers, smooth = _fill_background(wearer, lattice, hole, behind * erased)
    for share, figure in figures:
        opacity = share * figure.alpha
        layers.append(replace(figure.layer, weights=(opacity * figure.layer.weights).astype(np.float32)))
        smooth += opacity[..., None] * figure.smooth
    return assemble(wearer.pixels, lattice, [kept, *layers], smooth.astype(np.float32), changed=kept.weights < 1)


def _fill_background(
    wearer: Wearer, lattice: Lattice, hole: np.ndarray, opacity: np.ndarray
) -> tuple[list[Layer], np.ndarray]:
    """The background in the `hole`: layers that lend it the grain from either side, and its smooth colours."""
    image = lattice.image(wearer.person.image)
    plain = blurred(image, 1.5)
    contrast = blurred(abs(image - plain).mean(2), 2.0) + 0.5
    fill = smooth_fill(np.dstack([image, contrast]), hole)
    layers, smooth = [], opacity[..., None] * fill[..., :3]
    for shift, share in grain_shifts(hole):
        offsets = np.full((*hole.shape, 2), (round(shift * lattice.step[0]), 0), np.float32)
        borrowed = lattice.cells() + offsets / lattice.step
        muted = (fill[..., 3] / sample(contrast, borrowed)).clip(max=1) ** 2  # or a wheel would show on the asphalt
        weights = (_GRAIN * opacity * share * muted).astype(np.float32)
        layers.append(Layer(wearer.pixels, weights, offsets))
        smooth -= weights[..., None] * sample(plain, borrowed)
    return layers, smooth


def _move_figure(wearer: Wearer, own_lattice: Lattice, drawn: Drawn, lattice: Lattice, pose: Pose) -> _Figure:
    """The wearer, who lies on `own_lattice` of their photo, in the `pose` on `lattice`."""
    still, mask, after = wearer.still, wearer.mask_on(own_lattice), lattice.pose(pose)
    there, back, shown, crossed = match(own_lattice.pose(wearer.person.pose), after, mask)
    trusted = 1 - crossed[..., None]  # where limbs meet, the model's drawing is not
    on_canvas = drawn.placement.points(lattice.places())

    # Where each cell is fetched in the photo: by the poses' map, corrected by the attention.
    places = own_lattice.in_photo(there)
    if drawn.positions is not None and still.positions is not None:
        torso = torso_length(after)
        expected = still.placement.points(places)
        attended = expected + sample(drawn.positions, on_canvas) - sample(still.positions, expected)
        departure = (still.placement.back().points(attended) - places) / own_lattice.step
        departure = blurred(departure, torso / 6) * trusted
        length = np.linalg.norm(departure, axis=2, keepdims=True) / torso
        places = own_lattice.in_photo(there + departure * ramp(length, 2 * _MOST_DEPARTURE, _MOST_DEPARTURE))
    half_size = np.divide(wearer.person.image.size, 2)
    shown *= (abs(places + 0.5 - half_size) <= half_size).all(2)

    # Its colour: the photo's plus the model's change where the model copied, and the model's own where it drew.
    colours = sample(drawn.pixels, on_canvas, cubic=True)
    colours_before = sample(still.pixels, still.placement.points(places), cubic=True)
    change = (colours - colours_before) * trusted
    copied = shown * ramp(blurred(abs(change).max(2), 1.0), _OTHER_COLOUR, _SAME_COLOUR)
    smooth = copied[..., None] * change + (1 - copied[..., None]) * colours

    # Its outline: the mask where the photo showed it, and the skeleton's limbs elsewhere.
    carried_mask = ramp(sample(mask, own_lattice.of_photo(places)), _OUTSIDE, _INSIDE)
    on_limb = ramp(bone_gaps(after, lattice.size), _LIMB_EDGE, 0.0)
    alpha = shown * carried_mask + (1 - shown) * on_limb
    travel = np.linalg.norm(back - lattice.cells(), axis=2)
    return _Figure(alpha, Layer(wearer.pixels, copied, places - lattice.places()), smooth, travel)


def _matching(lattice: Lattice, pose: Pose, other: Pose) -> Lattice:
    """The lattice on another photo on which its figure, `other`, has the size and place of `pose` on `lattice`."""
    move = onto(pose[None], other[None])
    corners = np.reshape(lattice.box, (2, 2)) * move.scale + move.shift
    (left, top), (right, bottom) = corners.round().astype(int).tolist()
    return Lattice((left, top, max(right, left + 1), max(bottom, top + 1)), lattice.size)
