"""Brings another method's saved images into the frame of the truth: its panels, its bars and its size."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

from PIL import Image

from gpa.data.canvas import AS_IT_IS, DEEPFASHION, DEEPFASHION_WITH_BARS, Framing, Placement, Size
from gpa.data.images import read_image
from gpa.data.poses.frames import glance
from gpa.data.sampling import spread
from gpa.errors import UserError

_PATN_PANELS = 5


class SavedOutputs:
    """`notes` gathers what had to be done to the files."""

    def __init__(self, paths: Sequence[Path], panels: int | Literal["auto"] = "auto") -> None:
        self._paths, self._panels = paths, panels
        self._bars: bool | None = None
        self.notes: set[str] = set()

    def read(self, path: Path, size: Size, framing: Framing) -> Image.Image:
        """As a file of the truth's `size` and `framing`."""
        image = self.last_panel(path, size, framing)
        if framing != AS_IT_IS:
            bars = image.width == image.height and self._have_bars(size, framing)
            own = DEEPFASHION_WITH_BARS if bars else DEEPFASHION
            if own != framing and _alike(image.width / image.height, size[0] / size[1]):
                # The pixels alone cannot settle it, and the published scripts would score them as they are.
                which = (
                    "outputs seem to have side bars and the truth"
                    if bars
                    else "truth has side bars and the outputs seem to have"
                )
                self.notes.add(
                    f"the {which} none. If samples.png shows that, use the data's layout that they were made from"
                )
            elif own != framing:
                self.notes.add("the outputs' side bars are cut off" if bars else "the outputs are set between bars")
                return Placement(image.size, own.box(image.size), size, framing.box(size)).image(image)
        if image.size != size:
            self.notes.add("outputs of another size are resized to the truth's")
        return image.resize(size, Image.Resampling.BICUBIC)

    def last_panel(self, path: Path, size: Size, framing: Framing) -> Image.Image:
        image = read_image(path)
        if (panels := self._count_panels(path, image.size, size, framing)) > 1:
            self.notes.add(f"the output is taken to be the last of {panels} panels")
            image = image.crop((image.width - round(image.width / panels), 0, *image.size))
        return image

    def _count_panels(self, path: Path, own: Size, size: Size, framing: Framing) -> int:
        if self._panels != "auto":
            return self._panels
        aspect, single = own[0] / own[1], [size[0] / size[1], *([framing.aspect, 1] if framing.aspect else [])]
        if any(_alike(aspect, _PATN_PANELS * x) for x in single):
            return _PATN_PANELS
        if any(aspect > 1.8 * x and _alike(aspect / x, round(aspect / x)) for x in single):
            raise UserError(
                f"{path}: it looks like several pictures in a row. If the output is the last, pass panels=N."
            )
        return 1

    def _have_bars(self, size: Size, framing: Framing) -> bool:
        """Square outputs are stretched or between bars. One image cannot tell, so a sample decides for all."""
        if self._bars is None:
            busy = []
            for path in spread(self._paths, 24):
                with suppress(UserError):
                    busy.append(glance(self.last_panel(path, size, framing)).side_content)
            self._bars = sum(busy) < 0.1 * len(busy)
        return self._bars


def _alike(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=0.03)
