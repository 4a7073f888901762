"""Re-poses a person in their own photo, with the photo's own detail (after HiFill, Yi et al., CVPR 2020).

The model draws the person twice: in their own pose, and in the new one. What differs between the two is what it has
learnt, so its blur and its faults on this photo cancel. Its attention says where in the photo each pixel is fetched,
and its colours are added to that. Where it drew something that the photo does not show, its drawing stands alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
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
from gpa.inference.photo.grid import Grid, blurred, bone_gaps, moved, ramp, sample, torso_length
from gpa.inference.photo.layers import Layer, assemble
from gpa.inference.photo.matching import match

_MAX_SIDE = 32_000  # OpenCV's limit
_SAME_COLOUR, _OTHER_COLOUR = 25.0, 60.0  # of 255: differences up to which the model copied, and from which it drew
_MOST_DEPARTURE = 0.25  # torso lengths by which the attention may correct the poses' map
_HALO = 4  # cells around the mask, where a soft edge or a shadow is
_GRAIN = 0.8  # how much of the neighbouring background's texture the filled one gets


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

    def mask_on(self, grid: Grid) -> np.ndarray:
        own, mask = self._mask
        return sample(mask, own.of_photo(grid.in_photo(grid.cells()))) * _within(grid, own.box)

    @cached_property
    def _mask(self) -> tuple[Grid, np.ndarray]:
        return person_mask(self.person)


@dataclass(frozen=True)
class _Figure:
    """A re-posed figure on the grid: its opacity, and its colours as a layer plus a smooth part."""

    alpha: np.ndarray
    layer: Layer
    smooth: np.ndarray
    travel: np.ndarray  # how many cells each of the wearer's own has moved


def repose(wearer: Wearer, drawn: Drawn, pose: Pose, garments: Sequence[tuple[Garment, Wearer, Drawn]]) -> Image.Image:
    """The wearer's photo with them in the `pose`, which is in its pixels, and with `garments` from other photos."""
    person = wearer.person
    grid = Grid.around([person.pose, pose], person.image.size)
    regions = garment_regions(grid.pose(pose), grid.size) if garments else {}
    swapped = sum((regions[garment] for garment, *_ in garments), np.zeros(grid.size[::-1], np.float32)).clip(0, 1)
    own = _move_figure(wearer, grid, drawn, grid, pose)
    parts = [(1 - swapped, own)]
    parts += [
        (regions[name], _move_figure(x, _matching(grid, person.pose, x.person.pose), y, grid, pose))
        for name, x, y in garments
    ]

    # What has not moved stays as it is, its soft edges included.
    hole = binary_dilation(wearer.mask_on(grid) > 0.2, iterations=_HALO)
    erased = ramp(blurred(hole, 1.0), 0.05, 0.6) * np.maximum(ramp(blurred(own.travel, 1.0), 0.3, 1.5), swapped)
    behind, image = 1 - sum(share * x.alpha for share, x in parts), grid.image(person.image)
    layers = [Layer(wearer.pixels, behind * (1 - erased))]
    filled = behind * erased
    plain = blurred(image, 1.5)
    contrast = blurred(abs(image - plain).mean(2), 2.0) + 0.5
    fill = smooth_fill(np.dstack([image, contrast]), hole)
    smooth = filled[..., None] * fill[..., :3]
    for shift, share in grain_shifts(hole):
        offsets = np.broadcast_to(np.array([round(shift * grid.step[0]), 0], np.float32), (*hole.shape, 2)).copy()
        borrowed = grid.cells() + offsets / grid.step
        muted = (fill[..., 3] / sample(contrast, borrowed)).clip(max=1) ** 2  # or a wheel would show on the asphalt
        layers.append(Layer(wearer.pixels, _GRAIN * filled * share * muted, offsets))
        smooth -= layers[-1].weights[..., None] * sample(plain, borrowed)
    for share, figure in parts:
        layers.append(Layer(figure.layer.pixels, share * figure.alpha * figure.layer.weights, figure.layer.offsets))
        smooth += (share * figure.alpha)[..., None] * figure.smooth
    layers = [Layer(x.pixels, x.weights.astype(np.float32), x.offsets) for x in layers]
    return assemble(wearer.pixels, grid, layers, smooth.astype(np.float32), layers[0].weights < 1)


def _move_figure(wearer: Wearer, own_grid: Grid, drawn: Drawn, grid: Grid, pose: Pose) -> _Figure:
    """The wearer, who lies on `own_grid` of their photo, in the `pose` on `grid`."""
    before, after, still = own_grid.pose(wearer.person.pose), grid.pose(pose), wearer.still
    cells, unit = grid.cells(), torso_length(after)
    mask, on_canvas = wearer.mask_on(own_grid), moved(grid.in_photo(cells), drawn.placement)
    there, back, shown, crossed = match(before, after, mask)

    places = own_grid.in_photo(there)
    if drawn.positions is not None and still.positions is not None:
        expected = moved(places, still.placement)
        departure = moved(
            expected + sample(drawn.positions, on_canvas) - sample(still.positions, expected), still.placement.back()
        )
        departure = blurred((departure - places) / own_grid.step, unit / 6) * (1 - crossed[..., None])
        length = np.linalg.norm(departure, axis=2, keepdims=True) / unit
        places = own_grid.in_photo(there + departure * ramp(length, 2 * _MOST_DEPARTURE, _MOST_DEPARTURE))
    shown *= (abs(places + 0.5 - np.divide(wearer.person.image.size, 2)) <= np.divide(wearer.person.image.size, 2)).all(
        2
    )

    colours = sample(drawn.pixels, on_canvas, cubic=True)
    change = colours - sample(still.pixels, moved(places, still.placement), cubic=True)
    change *= 1 - crossed[..., None]
    copied = shown * ramp(blurred(abs(change).max(2), 1.0), _OTHER_COLOUR, _SAME_COLOUR)
    carried = ramp(sample(mask, own_grid.of_photo(places)), 0.3, 0.65)
    alpha = shown * carried + (1 - shown) * ramp(bone_gaps(after, grid.size), 0.04, 0.0)
    smooth = copied[..., None] * change + (1 - copied[..., None]) * colours
    return _Figure(
        alpha, Layer(wearer.pixels, copied, places - grid.in_photo(cells)), smooth, np.linalg.norm(back - cells, axis=2)
    )


def _matching(grid: Grid, pose: Pose, other: Pose) -> Grid:
    """The grid on another photo, on which its figure `other` has the size and the place that `pose` has on `grid`."""
    move = onto(pose[None], other[None])
    (left, top), (right, bottom) = (np.reshape(grid.box, (2, 2)) * move.scale + move.shift).round().astype(int).tolist()
    return Grid((left, top, max(right, left + 1), max(bottom, top + 1)), grid.size)


def _within(grid: Grid, box: tuple[int, ...]) -> np.ndarray:
    places = grid.in_photo(grid.cells())
    return np.asarray(((places >= np.subtract(box[:2], 0.5)) & (places <= box[2:])).all(2))
