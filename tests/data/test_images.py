import inspect
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms

from gpa.data.canvas import Placement
from gpa.data.figures import figure_split
from gpa.data.images import read_image, read_size
from gpa.errors import UserError

IMAGE = figure_split("test", (96, 128)).photos[0].image()
GREY = IMAGE.convert("L")


def turned(path, **options):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    IMAGE.transpose(Image.Transpose.ROTATE_90).save(
        path, exif=exif, **options or {"quality": 100, "subsampling": 0, "lossless": True}
    )


def cut_out(path):
    pixels = np.array(IMAGE.convert("RGBA"))
    pixels[(pixels == 255).all(2)] = 0
    Image.fromarray(pixels).save(path)


def float_tiff(path, pixels, photometric, orientation=1):
    tifffile.imwrite(path, pixels / 255, photometric=photometric, extratags=[(274, "H", 1, orientation)])


@pytest.mark.parametrize(
    ("name", "save", "expected"),
    [
        ("turned.JPG", turned, IMAGE),
        ("turned.png", turned, IMAGE),
        ("turned.tif", lambda path: turned(path, compression="tiff_lzw"), IMAGE),
        ("turned.webp", turned, IMAGE),
        ("alpha é.png", cut_out, IMAGE),
        ("palette.png", IMAGE.quantize().save, IMAGE),
        ("cmyk.jpg", lambda path: IMAGE.convert("CMYK").save(path, quality=100), IMAGE),
        ("grey.png", GREY.save, GREY),
        ("16-bit.png", Image.fromarray(np.asarray(GREY).astype(np.uint16) * 257).save, GREY),
        ("float.tif", Image.fromarray(np.asarray(GREY, np.float32) / 255).save, GREY),
        ("rgb-float.tif", lambda path: float_tiff(path, np.float32(IMAGE), "rgb"), IMAGE),
        ("half.tif", lambda path: float_tiff(path, np.float16(IMAGE), "rgb"), IMAGE),
        ("double.tif", lambda path: float_tiff(path, np.float64(GREY), "minisblack"), GREY),
        ("planar.tif", lambda path: float_tiff(path, np.float32(IMAGE).transpose(2, 0, 1), "rgb"), IMAGE),
        ("turned-float.tif", lambda path: float_tiff(path, np.rot90(np.float32(IMAGE)), "rgb", orientation=6), IMAGE),
        ("float-255.tif", GREY.convert("F").save, GREY),
        ("32-bit.tif", GREY.convert("I").save, GREY),
        ("png-by-content.jpg", lambda path: IMAGE.save(path, "PNG"), IMAGE),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_kind_of_photo_gives_the_clean_one(name, save, expected, tmp_path):
    save(tmp_path / name)
    assert read_size(tmp_path / name) == IMAGE.size
    assert np.abs(np.asarray(read_image(tmp_path / name), int) - expected.convert("RGB")).mean() < 1


@pytest.mark.parametrize("size", [(750, 1101), (1001, 333), (2048, 2049)])
def test_a_jpeg_that_is_decoded_smaller_lands_on_the_same_pixels(size, tmp_path):
    IMAGE.resize(size).save(tmp_path / "a.jpg", quality=95)
    placement = Placement.fit(size, (64, 64))
    small, whole = (read_image(tmp_path / "a.jpg", shrink) for shrink in (placement.shrink, 1))
    assert small.width < whole.width / 3
    assert np.abs(np.asarray(placement.image(small), int) - placement.image(whole)).mean() < 0.7


def test_too_many_pixels_are_refused_from_the_header(tmp_path):
    (tmp_path / "a.ppm").write_bytes(b"P6 9000 9000 255\n")
    with pytest.raises(UserError, match="more than 80,000,000 pixels"):
        read_image(tmp_path / "a.ppm")


def test_a_phones_heic_is_read_upright():
    """The file is the first test figure, stored on its side with a rotation."""
    expected = figure_split("test", (48, 64)).photos[0].image()
    path = Path(__file__).with_name("turned.heic")
    assert read_size(path) == (48, 64) and np.abs(np.asarray(read_image(path), int) - expected).mean() < 4


def test_floats_of_an_unknown_range_are_refused(tmp_path):
    Image.fromarray(np.asarray(GREY, np.float32) / 127.5 - 1).save(tmp_path / "a.tif")
    with pytest.raises(UserError, match=r"a\.tif.*values run from -"):
        read_image(tmp_path / "a.tif")


def test_a_colour_profile_is_applied(tmp_path):
    """The profile is sRGB's with the red and blue primaries exchanged, so it shows BGR pixels in their true colours."""
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    profile = srgb.replace(b"rXYZ", b"????").replace(b"bXYZ", b"rXYZ").replace(b"????", b"bXYZ")
    profile = profile.replace("sRGB".encode("utf-16-be"), "sBGR".encode("utf-16-be"))
    Image.merge("RGB", IMAGE.split()[::-1]).save(tmp_path / "a.png", icc_profile=profile)
    assert np.abs(np.asarray(read_image(tmp_path / "a.png"), int) - IMAGE).mean() < 0.5


def test_a_broken_heif_library_stops_only_such_files(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pi_heif", None)
    images = runpy.run_path(inspect.getfile(read_image))
    IMAGE.save(tmp_path / "a.png")
    assert images["read_image"](tmp_path / "a.png").size == IMAGE.size
    with pytest.raises(UserError, match=r"turned\.heic.*pi_heif"):
        images["read_image"](Path(__file__).with_name("turned.heic"))
