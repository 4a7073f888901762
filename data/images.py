"""Reads photos as people save them."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from pi_heif import register_heif_opener
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from gpa.data.canvas import WHITE, Size
from gpa.errors import UserError, first_line

MAX_PIXELS = 80_000_000
MAX_IMAGE_BYTES = 500_000_000
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "AVIF", "HEIF")
_SUFFIXES = (
    ".jpg",
    ".jpeg",
    ".jfif",
    ".png",
    ".webp",
    ".bmp",
    ".tif",
    ".tiff",
    ".gif",
    ".ppm",
    ".avif",
    ".heic",
    ".heif",
)

register_heif_opener()


def is_image_name(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES)


def read_image(path: Path, shrink: int = 1, content: bytes | None = None, keep_alpha: bool = False) -> Image.Image:
    """An image file as upright 8-bit RGB, with any transparency composited on white unless `keep_alpha`.

    A JPEG may come up to `shrink` times smaller, which decodes several times faster. With `content`, `path` is
    only a name.
    """
    with _opened(path, content) as file:
        if shrink > 1:
            file.draft(None, (max(1, file.width // shrink), max(1, file.height // shrink)))
        return ImageOps.exif_transpose(file) if keep_alpha and file.has_transparency_data else as_rgb(file)


def as_rgb(image: Image.Image) -> Image.Image:
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I"):  # 16-bit grey, which a plain conversion would clip to white
        image = Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, WHITE), image.convert("RGBA"))
    return image.convert("RGB")


def read_size(path: Path) -> Size:
    """The size of `read_image(path)`, from the file's header."""
    with _opened(path) as file:
        turned = (
            file.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8) and file.format != "TIFF"
        )  # Pillow turns those
        return (file.height, file.width) if turned else file.size


@contextmanager
def _opened(path: Path, content: bytes | None = None) -> Iterator[Image.Image]:
    try:
        if content is None and path.stat().st_size > MAX_IMAGE_BYTES:
            raise Image.DecompressionBombError
        with Image.open(path if content is None else io.BytesIO(content), formats=_FORMATS) as file:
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
    except (OSError, ValueError, SyntaxError, TypeError, EOFError, RuntimeError, struct.error) as error:
        raise UserError(
            f"{path}: cannot be read as an image ({first_line(error)}). Replace it with a whole JPEG, PNG or WebP."
        ) from error
