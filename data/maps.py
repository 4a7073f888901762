"""Maps: further images of a photo, such as its parsing, a mask or DensePose. They go wherever the photo goes.

A map is uint8 (C, H, W) until the networks need it, and one of labels has a single channel until then.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from PIL import Image, ImageOps
from pydantic import Field, NonNegativeInt
from torch import Tensor

from gpa.data.canvas import Bands, Size
from gpa.data.images import as_8_bits, opened, read_plain_png
from gpa.errors import UserError

Maps = Mapping[str, Tensor]
"""Maps by name, as networks and loss terms get them: float32 (B, C, H, W) from 0 to 1."""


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

    def find(self, *names: str) -> str:
        """The file in the folder that has one of these names."""
        for suffix, name in product(("png", "jpg", "jpeg", "webp", "bmp", "tif", "tiff"), names):
            if os.path.isfile(path := f"{self.folder}/{name}.{suffix}"):  # noqa: PTH113 (pathlib slows the loader)
                return path
        raise UserError(f"{Path(self.folder, names[0])}.png: there is no such map. Add it, or check the map's folder.")

    def read(self, image: str | Path | Image.Image, size: Size, name: object) -> Bands:
        """The checked map of a photo of this `size`. It may be larger or smaller than that."""
        quick = None if isinstance(image, Image.Image) else read_plain_png(image, indices=bool(self.labels))
        pixels, lossy = self._decoded(image) if quick is None else (quick, False)
        height, width, channels = pixels.shape
        if abs(width - size[0] * height / size[1]) > max(1, 0.02 * width):
            raise UserError(
                f"{name}: it has {width} × {height} px, another shape than its photo's {size[0]} × {size[1]}. "
                "Make the map from that photo."
            )
        if self.labels:
            values = pixels[..., :1]
            if lossy or pixels.dtype.kind == "f" or (channels > 1 and (pixels != values).any()):
                raise UserError(f"{name}: it has colours, floats or a lossy format. Save a grey or palette PNG.")
            if values.max() >= self.labels or (values.dtype.kind == "i" and values.min() < 0):
                raise UserError(
                    f"{name}: its labels run from {values.min()} to {values.max()}, and labels={self.labels} ends at "
                    f"{self.labels - 1}. Raise labels, or for a mask leave it out."
                )
            return Bands(values.astype(np.uint8, copy=False), Image.Resampling.NEAREST)
        if channels == 1 and 0 < (top := pixels.max()) <= {"|u1": 1, "<u2": 255}.get(pixels.dtype.str, 0):
            raise UserError(f"{name}: its values end at {top}, which is black. Set labels, or save a mask as white.")
        if pixels.dtype != np.uint8:
            pixels = np.asarray(as_8_bits(pixels[..., 0]))[..., None]
        if channels != (self.channels or channels):
            raise UserError(f"{name}: it has {channels} channels, and the others {self.channels}. Save it like them.")
        return Bands(pixels, Image.Resampling.BICUBIC)

    def _decoded(self, image: str | Path | Image.Image) -> tuple[np.ndarray, bool]:
        """The upright values (H, W, C) of any image, and whether its format is lossy."""
        if not isinstance(image, Image.Image):
            with opened(Path(image)) as image:
                image.load()
                if "exif" in image.info:
                    ImageOps.exif_transpose(image, in_place=True)
        if not self.labels:
            image = image.convert({"1": "L", "P": "RGB"}.get(image.mode, image.mode))
        elif (rgb := image.getpalette()) and rgb[::3] == rgb[1::3] == rgb[2::3] and 0 < max(rgb) < self.labels:
            image = image.convert("L")  # an optimiser has put the grey labels into a palette, in its own order
        return np.atleast_3d(np.asarray(image)), image.format in ("JPEG", "MPO", "WEBP")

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
