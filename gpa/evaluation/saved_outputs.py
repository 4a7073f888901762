"""Reads another method's saved images, and works out their panels and their bars."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

from PIL import Image

from gpa.data.canvas import AS_IT_IS, DEEPFASHION, DEEPFASHION_WITH_BARS, Framing, Size
from gpa.data.images import read_image
from gpa.data.poses.frames import glance
from gpa.data.sampling import spread
from gpa.errors import UserError
from gpa.evaluation.protocols import Framed

_PATN_PANELS = 5


class SavedOutputs:
    """A reader of one method's files. `notes` gathers what it took them to be.

    `bars` says whether square DeepFashion outputs lie between white bars.
    """

    def __init__(
        self, paths: Sequence[Path], panels: int | Literal["auto"] = "auto", bars: bool | Literal["auto"] = "auto"
    ) -> None:
        self._paths, self._panels, self._bars, self._guessed = paths, panels, bars, bars == "auto"
        self.notes: set[str] = set()

    def read(self, path: Path, size: Size, framing: Framing) -> Image.Image:
        """An output as a file of the truth's `size` and `framing`."""
        return self.framed(path, size, framing).as_file(size, framing)

    def framed(self, path: Path, size: Size, framing: Framing) -> Framed:
        """An output at its own size, for a truth whose file has this `size` and `framing`."""
        image = self.last_panel(path, size, framing)
        if framing == AS_IT_IS:
            if image.size != size:
                self.notes.add("outputs of another size are resized to the truth's")
            return Framed(image, framing)
        square = image.width == image.height
        own = DEEPFASHION_WITH_BARS if square and self._have_bars(size, framing) else DEEPFASHION
        if square and self._guessed:
            seeming = f"seem to {'have side bars' if own.bar else 'be stretched, without side bars'}"
            if size[0] != size[1]:
                self.notes.add(f"the square outputs {seeming}. If samples.png shows otherwise, set output_bars=")
            elif own != framing:  # the pixels alone cannot settle it, and the published scripts take them as they are
                self.notes.add(
                    f"the outputs {seeming}, unlike the truth, and are scored as if they were framed alike. "
                    f"If samples.png shows that they are not, pass output_bars={str(self._bars).lower()}"
                )
                own = framing
        if own.bar and not framing.bar:
            return Framed(image.crop(own.box(image.size)), DEEPFASHION)
        return Framed(image, own)

    def last_panel(self, path: Path, size: Size, framing: Framing) -> Image.Image:
        """The output in a file that may hold several pictures in a row."""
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
        if self._bars == "auto":
            busy = []
            for path in spread(self._paths, 24):
                with suppress(UserError):
                    busy.append(glance(self.last_panel(path, size, framing)).side_content)
            self._bars = sum(busy) < 0.1 * len(busy)
        return self._bars


def _alike(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=0.03)
