"""Maps: further images of a photo, such as its parsing, a mask or DensePose. They go wherever the photo goes.

A map is uint8 (C, H, W) until the networks need it, and one of labels has a single channel until then.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from PIL import Image, ImageOps
from pydantic import Field, NonNegativeInt
from torch import Tensor

from gpa.data.canvas import Size
from gpa.data.images import as_8_bits, opened
from gpa.errors import UserError

Maps = Mapping[str, Tensor]
"""Maps by name, as networks and loss terms get them: float32 (B, C, H, W) from 0 to 1."""
Bands = Sequence[Image.Image]
"""A map's channels. Labels have the mode P, which Pillow never interpolates."""


@dataclass(frozen=True)
class Map:
    """One entry of `data.maps`. `swap` has the pairs of labels that change places in a mirror."""

    folder: str
    labels: Annotated[int, Field(ge=2, le=256)] | None = None
    swap: tuple[tuple[NonNegativeInt, NonNegativeInt], ...] = ()
    channels: int | None = None  # of its files; by default those of the first

    def __post_init__(self) -> None:
        if len(swapped := np.ravel(self.swap)) != len(set(swapped) & set(range(self.labels or 0))):
            raise UserError(f"data.maps: swap={self.swap} does not fit labels={self.labels}. Name each label once.")

    @property
    def width(self) -> int:
        """How many channels the networks get."""
        return self.labels or self.channels or 0

    def find(self, *names: str) -> Path:
        """The file in the folder that has one of these names."""
        for suffix, name in product(("png", "jpg", "jpeg", "webp", "bmp", "tif", "tiff"), names):
            if os.path.isfile(path := f"{self.folder}/{name}.{suffix}"):  # noqa: PTH113 (pathlib slows the loader)
                return Path(path)
        raise UserError(f"{Path(self.folder, names[0])}.png: there is no such map. Add it, or check the map's folder.")

    def read(self, image: Path | Image.Image, size: Size, name: object) -> Bands:
        """The checked map of a photo of this `size`. It may be larger or smaller than that."""
        if isinstance(image, Path):
            with opened(image) as image:
                image.load()
                if "exif" in image.info:
                    ImageOps.exif_transpose(image, in_place=True)
        if abs(image.width - size[0] * image.height / size[1]) > max(1, 0.02 * image.width):
            raise UserError(
                f"{name}: it has {image.width} × {image.height} px, another shape than its photo's {size[0]} × "
                f"{size[1]}. Make the map from that photo."
            )
        if self.labels:
            if (rgb := image.getpalette()) and rgb[::3] == rgb[1::3] == rgb[2::3] and 0 < max(rgb) < self.labels:
                image = image.convert("L")  # an optimiser has put the grey labels into a palette, in its own order
            values, *others = map(np.asarray, image.split() if len(image.getbands()) > 1 else [image])
            if image.format in ("JPEG", "MPO", "WEBP") or image.mode == "F" or any((x != values).any() for x in others):
                raise UserError(f"{name}: it has colours, floats or a lossy format. Save a grey or palette PNG.")
            if not 0 <= values.min() <= values.max() < self.labels:
                raise UserError(
                    f"{name}: its labels run from {values.min()} to {values.max()}, and labels={self.labels} ends at "
                    f"{self.labels - 1}. Raise labels, or for a mask leave it out."
                )
            return [Image.frombytes("P", image.size, values.astype(np.uint8))]
        if (black := {"L": 1, "I;16": 255}.get(image.mode)) and 0 < (top := np.asarray(image).max()) <= black:
            raise UserError(f"{name}: its values end at {top}, which is black. Set labels, or save a mask as white.")
        if image.mode.startswith(("I", "F")):
            image = as_8_bits(np.asarray(image))
        bands = (image.convert("L" if image.mode == "1" else "RGB") if image.mode in ("1", "P") else image).split()
        if len(bands) != (self.channels or len(bands)):
            raise UserError(f"{name}: it has {len(bands)} channels, and the others {self.channels}. Save it like them.")
        return bands

    def mirrored(self, pixels: np.ndarray) -> np.ndarray:
        table = np.arange(256, dtype=np.uint8)
        for left, right in self.swap:
            table[[left, right]] = right, left
        return table.take(pixels[..., ::-1]) if self.swap else pixels[..., ::-1].copy()

    def expanded(self, pixels: Tensor) -> Tensor:
        """Pixels (..., C, H, W) as floats: one-hot, or from 0 to 1."""
        if self.labels:
            return (pixels == torch.arange(self.labels, device=pixels.device)[:, None, None]).float()
        return pixels / 255


MapSet = Mapping[str, Map]


def expand_maps(maps: MapSet, pixels: Mapping[str, Tensor]) -> Maps:
    return {name: kind.expanded(pixels[name]) for name, kind in maps.items()}
