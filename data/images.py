"""Reads photos as people save them."""

import io
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

import numpy as np
from kornia_rs import io as kornia_io
from PIL import ExifTags, Image, ImageCms, ImageOps, UnidentifiedImageError

from gpa.data.canvas import WHITE, Size
from gpa.errors import UserError, first_line

MAX_PIXELS = 80_000_000
MAX_IMAGE_BYTES = 500_000_000
OPENCV_REMEDY = "Run: pip uninstall -y opencv-python opencv-contrib-python && pip install -I opencv-python-headless"
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "AVIF")
_SUFFIXES = tuple(f".{x}".lower() for x in (*_FORMATS, "jpg", "jfif", "tif", "heic", "heif"))


def load_opencv() -> ModuleType:
    os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")
    try:
        import cv2
    except ImportError as error:
        raise UserError(f"OpenCV does not load ({first_line(error)}). {OPENCV_REMEDY}") from error
    return cv2


def is_image_name(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES)


def read_image(path: Path, shrink: int = 1, content: bytes | None = None, saved: bool = False) -> Image.Image:
    """An image file as upright 8-bit sRGB, with any transparency composited on white; or else `as_saved`.

    A JPEG may come up to `shrink` times smaller, which decodes several times faster. With `content`, `path` is
    only a name.
    """
    with opened(path, content) as file:
        if shrink > 1:
            file.draft(None, (max(1, file.width // shrink), max(1, file.height // shrink)))
        return as_saved(file) if saved else as_rgb(file)


def read_plain_png(path: str | Path, indices: bool) -> np.ndarray | None:
    """The pixels (H, W, C) of a bare 8-bit PNG, three times as fast as `opened`, which is left any other or bad file.

    It is grey or RGB, or with `indices` has a palette of colours.
    """
    with suppress(Exception), io.FileIO(path) as file:  # the decoder raises no narrower kind
        content = file.read(size) if (size := os.fstat(file.fileno()).st_size) <= MAX_IMAGE_BYTES else b""
        width, height, depth, kind, length, chunk = struct.unpack_from(">16xIIBB7xI4s", content)  # IHDR, next chunk
        coloured = chunk == b"PLTE" and content[41 : 41 + length : 3] != content[42 : 41 + length : 3]
        bare = (kind in (0, 2) and chunk == b"IDAT") or (kind == 3 and indices and coloured)
        if bare and depth == 8 and width * height <= MAX_PIXELS and b"eXIf" not in content and b"exif" not in content:
            return kornia_io.decode_image_png_u8(content, (height, width), "rgb" if kind == 2 else "mono")
    return None


def as_saved(image: Image.Image) -> Image.Image:
    """The image upright, as 8-bit RGB or RGBA. It keeps its `info`, and its colour profile if that is of RGB."""
    info = image.info | {"exif": image.getexif().tobytes()} if image.getexif() else image.info
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        image = as_8_bits(np.asarray(image))
    if image.mode == "CMYK":
        image = _recoloured(image, info.get("icc_profile"), None)
    if image.mode != (mode := "RGBA" if image.has_transparency_data else "RGB"):
        image = image.convert(mode)
    image.info = {key: value for key, value in (info | image.info).items() if key != "transparency"}
    if (image.info.get("icc_profile") or b"")[16:20] != b"RGB ":  # the header's colour space
        image.info.pop("icc_profile", None)
    return image


def as_rgb(image: Image.Image) -> Image.Image:
    image = as_saved(image)
    image = _recoloured(image, image.info.pop("icc_profile", None), None)
    if image.mode == "RGBA":
        image = Image.alpha_composite(Image.new("RGBA", image.size, WHITE), image).convert("RGB")
    return image


def in_colours_of(photo: Image.Image, image: Image.Image) -> Image.Image:
    """An sRGB image with the mode and colour profile of a photo `as_saved`."""
    return _recoloured(image, None, photo.info.get("icc_profile")).convert(photo.mode)


def _recoloured(image: Image.Image, old: bytes | None, new: bytes | None) -> Image.Image:
    """The image, taken from one colour profile to another. None is sRGB."""
    if old or new:
        with suppress(OSError, ImageCms.PyCMSError):  # viewers, too, show a file with a damaged profile as sRGB
            profiles = [
                ImageCms.ImageCmsProfile(io.BytesIO(x) if x else ImageCms.createProfile("sRGB")) for x in (old, new)
            ]
            if not all("sRGB" in ImageCms.getProfileDescription(x) for x in profiles):
                mode = image.mode.replace("CMYK", "RGB")
                return ImageCms.profileToProfile(image, profiles[0], profiles[1], outputMode=mode) or image
    return image


def as_8_bits(pixels: np.ndarray) -> Image.Image:
    """Pixels of 16 bits, or floats or integers that run up to 1, 255 or 65,535."""
    whites = [65535] if pixels.dtype.str.endswith("u2") else [1, 255, 65535]
    values = pixels.astype(np.float64)
    white = next((x for x in whites if -0.25 * x <= values.min() and values.max() <= 1.25 * x), None)
    if white is None or -values.min() > 0.25 * values.max():
        raise UserError(f"its values run from {values.min():g} to {values.max():g}, and not from 0 to 1 or 255")
    return Image.fromarray((values * 255 / white).round().clip(0, 255).astype(np.uint8))


def read_size(path: Path) -> Size:
    """The size of `read_image(path)`, from the file's header."""
    with opened(path) as file:
        turned = file.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
        return file.size[::-1] if turned and file.format != "TIFF" else file.size  # Pillow turns a TIFF's size itself


def _open(source: Path | io.BytesIO) -> Image.Image:
    try:
        return Image.open(source, formats=_FORMATS)
    except UnidentifiedImageError:
        start = (source.read_bytes() if isinstance(source, Path) else source.getvalue())[:8]
        if start.startswith((b"II*", b"MM\0*")):
            return _float_tiff(source)
        if start[4:] != b"ftyp":
            raise
    from pi_heif import register_heif_opener  # only now, so that a broken build stops no other kind of image

    register_heif_opener()
    return Image.open(source, formats=["HEIF"])


def _float_tiff(source: Path | io.BytesIO) -> Image.Image:
    """A TIFF of floats in colour, or of 16 or 64 bits, which Pillow does not open."""
    import tifffile

    with tifffile.TiffFile(source, offset=0) as file:
        page = file.pages.first
        if page.size > 4 * MAX_PIXELS:
            raise Image.DecompressionBombError
        if page.sampleformat != 3 or page.photometric not in (1, 2) or page.axes not in ("YX", "YXS", "SYX"):
            raise UnidentifiedImageError
        image = as_8_bits(np.moveaxis(page.asarray(), 0, 2) if page.axes == "SYX" else page.asarray())
        image.getexif()[ExifTags.Base.Orientation] = page.tags.valueof("Orientation", 1)
        image.info["icc_profile"] = page.tags.valueof("InterColorProfile")
    return image


@contextmanager
def opened(path: Path, content: bytes | None = None) -> Iterator[Image.Image]:
    try:
        if content is None and path.stat().st_size > MAX_IMAGE_BYTES:
            raise Image.DecompressionBombError
        with _open(path if content is None else io.BytesIO(content)) as file:
            if file.width * file.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield file
    except FileNotFoundError as error:
        raise UserError(f"{path}: there is no such image. Restore it, or remove what refers to it.") from error
    except Image.DecompressionBombError as error:
        limit = f"{MAX_PIXELS:,} pixels" + f" or {MAX_IMAGE_BYTES // 10**6} MB" * (content is None)
        raise UserError(f"{path}: it has more than {limit}. Save a smaller copy.") from error
    except UnidentifiedImageError as error:
        raise UserError(f"{path}: it is not an image of a known kind. Replace it with a JPEG, PNG or WebP.") from error
    except Exception as error:  # decoders raise all kinds
        raise UserError(
            f"{path}: cannot be read as an image ({first_line(error)}). Replace it with a whole JPEG, PNG or WebP."
        ) from error
