"""Makes real and generated images alike in all but their content, and makes the plainly false golden ones."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from gpa.data.canvas import AS_IT_IS, DEEPFASHION, DEEPFASHION_WITH_BARS, Framing, Size
from gpa.data.images import read_image
from gpa.data.poses.frames import glance_at
from gpa.data.sampling import spread
from gpa.evaluation.saved_outputs import SavedOutputs

_QUALITY = 90
_TILES = 5


class Frame:
    """The size and framing of the real images, which every image is brought into."""

    def __init__(self, real: Sequence[Path]) -> None:
        glances = [glance_at(path) for path in spread(real, 24)]
        self.size: Size = sorted(glance.size for glance in glances)[len(glances) // 2]
        aspect, edges = self.size[0] / self.size[1], np.mean([x.edges and not x.side_content for x in glances])
        self.framing: Framing = DEEPFASHION if abs(aspect - 176 / 256) < 0.02 else AS_IT_IS
        if aspect == 1 and edges > 0.5:
            self.framing = DEEPFASHION_WITH_BARS

    def real(self, path: Path) -> Image.Image:
        return ImageOps.fit(read_image(path), self.size)

    def generated(self, path: Path, reader: SavedOutputs) -> Image.Image:
        if self.framing == AS_IT_IS:  # cropped like the real ones, not stretched
            return ImageOps.fit(reader.last_panel(path, self.size, self.framing), self.size)
        return reader.read(path, self.size, self.framing)

    def encode(self, image: Image.Image, height: int) -> bytes:
        """A JPEG without metadata, and without bars: a generated image's are not quite white."""
        image = image.crop(self.framing.box(image.size))
        image = image.resize((max(1, round(image.width * height / image.height)), height), Image.Resampling.BICUBIC)
        Image.fromarray(np.asarray(image)).save(file := io.BytesIO(), "JPEG", quality=_QUALITY)
        return file.getvalue()

    def scramble(self, image: Image.Image, rng: np.random.Generator) -> Image.Image:
        """The picture cut into tiles, which are turned over and shuffled."""
        left, _, right, _ = self.framing.box(image.size)
        width, height, result = (right - left) // _TILES, image.height // _TILES, image.copy()
        corners = [(left + x * width, y * height) for x in range(_TILES) for y in range(_TILES)]
        for (x, y), place in zip(corners, rng.permutation(len(corners)), strict=True):
            result.paste(ImageOps.flip(image.crop((x, y, x + width, y + height))), corners[place])
        return result
