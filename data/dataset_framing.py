"""How a dataset frames its figures. A model file keeps this, so that any photo can be framed the same way."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from gpa.data.canvas import AS_IT_IS, Box, Framing, Placement, Size
from gpa.data.figures import figure_split
from gpa.data.photos import Photo
from gpa.data.sampling import spread
from gpa.errors import UserError

_EXAMPLES = 96
_LEAST_FILLED = 0.6  # the paper's DeepFashion photos fill 0.69 of their square


@dataclass(frozen=True)
class DatasetFraming:
    """A dataset's usual file, and some of its poses on the canvas, each as 18 times x, y and confidence."""

    file_size: Size
    framing: Framing
    poses: Annotated[list[Annotated[list[float], Field(min_length=54, max_length=54)]], Field(min_length=1)]

    @staticmethod
    def of(photos: Sequence[Photo], canvas_size: Size) -> "DatasetFraming | None":
        """The framing of these photos, or None if no photo has a readable figure."""
        found = []
        for photo in spread(photos, _EXAMPLES):
            with suppress(UserError):
                pose = Placement.fit(photo.size, canvas_size, photo.framing).pose(photo.pose)
                if np.count_nonzero(pose[:, 2]) >= 6:
                    found.append((photo.size, photo.framing, pose.astype(float).round(1).ravel().tolist()))
        if not found:
            return None
        size, framing, _ = sorted(found, key=lambda x: x[0][0] / x[0][1])[len(found) // 2]
        return DatasetFraming(size, framing, [pose for _, _, pose in found])

    @staticmethod
    def standard(canvas_size: Size) -> "DatasetFraming":
        """The framing of the built-in figures."""
        framing = DatasetFraming.of(figure_split("test", canvas_size).photos, canvas_size)
        assert framing
        return framing

    @property
    def examples(self) -> np.ndarray:
        return np.array(self.poses, np.float32).reshape(-1, 18, 3)

    def whole_file(self, size: Size, canvas_size: Size) -> Placement:
        """Where training places a whole file of this size on the canvas."""
        return Placement.fit(size, canvas_size, self.framing if size == self.file_size else AS_IT_IS)

    def picture(self, canvas_size: Size) -> Box:
        """The part of the canvas that photos fill."""
        return self.whole_file(self.file_size, canvas_size).canvas_box

    def misfit(self, canvas_size: Size) -> str | None:
        """A note if the canvas does not suit the photos: much of it is padding, or it enlarges them."""
        (left, top, right, bottom), (width, height) = self.picture(canvas_size), self.file_size
        filled = (right - left) * (bottom - top) / (canvas_size[0] * canvas_size[1])
        if filled >= _LEAST_FILLED and height >= _LEAST_FILLED * (bottom - top):
            return None
        fault = f"fill only {filled:.0%} of" if filled < _LEAST_FILLED else "are much smaller than"
        return (
            f"photos {height} px high and {width} wide {fault} the canvas, which is {canvas_size[1]} high and "
            f"{canvas_size[0]} wide. Another architecture, or model.height and model.width, would suit them better."
        )
