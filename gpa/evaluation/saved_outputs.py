"""Reads another method's saved images, and works out their panels and their bars."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from PIL import Image

from gpa.data.canvas import AS_IT_IS, DEEPFASHION, DEEPFASHION_WITH_BARS, Framing, Placement, Size
from gpa.data.images import read_image
from gpa.data.photos import Photo
from gpa.data.poses.frames import glance
from gpa.data.sampling import spread
from gpa.errors import UserError
from gpa.evaluation.protocols import Framed

_PATN_PANELS, _SAMPLED = 5, 24
_IN_A_ROW = "it looks like several pictures in a row. If the output is the last, pass panels=N."
_THUMBNAIL = 32, 32
_CLEARLY = 0.85  # one reading is the right one if its error is at most this share of any other's


class AmbiguousOutputs(UserError):
    """It concerns all the outputs, not one file."""


class SavedOutputs:
    """A reader of one method's files. `notes` gathers what it took them to be.

    `bars` says whether square outputs of pictures that are not square lie between bars, or are stretched. One image
    cannot tell, so a sample decides for all; the `truths`, one for each path, make that decision surer.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        panels: int | Literal["auto"] = "auto",
        bars: bool | Literal["auto"] = "auto",
        truths: Sequence[Photo] = (),
    ) -> None:
        self._paths, self._panels, self.bars, self._truths = paths, panels, bars, truths
        self.notes: set[str] = set()

    def read(self, path: Path, size: Size, framing: Framing) -> Image.Image:
        """An output as a file of the truth's `size` and `framing`."""
        return self.framed(path, size, framing).as_file(size, framing)

    def framed(self, path: Path, size: Size, framing: Framing) -> Framed:
        """An output at its own size, for a truth whose file has this `size` and `framing`."""
        image, plain = self.last_panel(path, size, framing), AS_IT_IS if framing == AS_IT_IS else DEEPFASHION
        if framing == AS_IT_IS and image.size != size:
            self.notes.add("outputs of another size are resized to the truth's")
        if not _is_squared(image, size, framing):
            return Framed(image, framing if _alike(image.width / image.height, size[0] / size[1]) else plain)
        if self.bars == "auto":
            self.bars = self._have_bars(size, framing)
            self.notes.add(f"the square outputs are read as {'lying between bars' if self.bars else 'stretched'}")
        if self.bars and framing == DEEPFASHION_WITH_BARS:
            return Framed(image, framing)
        return Framed(_without_bars(image, size, framing) if self.bars else image, plain)

    def last_panel(self, path: Path, size: Size, framing: Framing) -> Image.Image:
        """The output in a file that may hold several pictures in a row."""
        image = read_image(path)
        if (panels := self._count_panels(path, image.size, size, framing)) > 1:
            self.notes.add(f"the output is taken to be the last of {panels} panels")
            image = _last_of(panels, image)
        return image

    def _count_panels(self, path: Path, own: Size, size: Size, framing: Framing) -> int:
        if self._panels != "auto":
            return self._panels
        aspect, single = own[0] / own[1], [size[0] / size[1], framing.aspect or 1, 1]
        if any(_alike(aspect, x) for x in single):  # for squares, `_have_bars` looks closer
            return 1
        if any(_alike(aspect, _PATN_PANELS * x) for x in single):
            return _PATN_PANELS
        if any(aspect > 1.8 * x and _alike(aspect / x, round(aspect / x)) for x in single):
            raise UserError(f"{path}: {_IN_A_ROW}")
        return 1

    def _have_bars(self, size: Size, framing: Framing) -> bool:
        """By the reading that is clearly nearest to the truths, or else by blank sides if the truths do not object."""
        busy, errors = [], np.zeros(3)
        for place in spread(range(len(self._paths)), _SAMPLED):
            with suppress(UserError):  # an unreadable file is reported when it is scored
                image = self.last_panel(self._paths[place], size, framing)
                busy.append(glance(image).side_content)
                errors += _errors_of_readings(image, self._truths[place]) if self._truths else 0
        nearest, (least, second) = errors.argmin(), sorted(errors)[:2]
        if least < _CLEARLY * second:
            if nearest == 2 and self._panels == "auto":
                raise AmbiguousOutputs(f"{self._paths[0]}: {_IN_A_ROW}")
            return bool(nearest == 1)
        blank_sides = sum(busy) < 0.1 * len(busy)
        if errors[int(blank_sides)] > errors[int(not blank_sides)]:
            raise AmbiguousOutputs(
                f"{self._paths[0]}: the outputs are square, and may be stretched or between bars. Look at one, then "
                "pass output_bars=false or output_bars=true."
            )
        return blank_sides


def _errors_of_readings(square: Image.Image, truth: Photo) -> np.ndarray:
    """1 − the correlation with the truth of a square file, read as stretched, as between bars, and as panels."""
    picture = Placement(truth.size, truth.framing.box(truth.size), _THUMBNAIL, (0, 0, *_THUMBNAIL)).image(truth.image())
    panels = max(2, round(truth.size[1] / truth.size[0]))
    readings = square, _without_bars(square, truth.size, truth.framing), _last_of(panels, square)
    pixels = torch.tensor(np.array([x.resize(_THUMBNAIL) for x in (picture, *readings)])).flatten(1).double()
    return 1 - torch.corrcoef(pixels)[0, 1:].nan_to_num().numpy()


def _is_squared(image: Image.Image, size: Size, framing: Framing) -> bool:
    """Whether the output is square though the truth's picture is not."""
    return image.width == image.height and not _alike(framing.aspect or size[0] / size[1], 1)


def _without_bars(square: Image.Image, size: Size, framing: Framing) -> Image.Image:
    return square.crop(Placement.fit(size, square.size, framing).canvas_box)


def _last_of(panels: int, image: Image.Image) -> Image.Image:
    return image.crop((image.width - round(image.width / panels), 0, *image.size))


def _alike(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=0.03)
