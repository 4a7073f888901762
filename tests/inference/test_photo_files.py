"""--frame photo: the masks that it reads, and what it keeps of a photo's file."""

import numpy as np
import pytest
from PIL import ExifTags, Image, ImageCms
from scipy.ndimage import binary_erosion

from gpa.data.figures import figure_split
from gpa.data.poses.pose import make_pose
from gpa.errors import UserError
from gpa.inference.inputs import Person, with_mask
from gpa.marking import credit_of, save_generated
from tests.datasets import write_openpose
from tests.inference.figures import STANDING, changed, drawing
from tests.runs import gpa


def test_the_commands_take_the_frame_a_mask_and_garments(guided_run, files, capsys):
    other = figure_split("test", (300, 300)).photos[6]
    other.image().save("other.avif")
    write_openpose(files / "other.json", other.pose)
    Image.open("photo.png").convert("L").point(lambda x: 255 * (x < 250)).save("mask.png")
    words = guided_run, "--source", "photo.png", "--frame", "photo", "--mask", "mask.png", "--top", "other.avif"
    assert gpa("morph", *words, "--target-pose", "pose.json", "-o", "o.jpg") is None
    assert gpa("animate", *words, "--poses", "pose.json", "-o", "o.gif") is None
    assert Image.open("o.jpg").size == Image.open("o.gif").size == (240, 320)
    assert "Give that photo's mask" in gpa(
        "morph", *words, "--mask", "other.avif", "--target-pose", "pose.json", "-o", "o.png"
    )
    assert "--top" not in capsys.readouterr().err
    assert (
        gpa("morph", guided_run, "--source", "photo.png", "other.avif", "--target-pose", "pose.json", "-o", "o.png")
        is None
    )
    assert "--top or --bottom" in capsys.readouterr().err


def test_masks_are_read_as_parsers_and_editors_save_them(model, tmp_path):
    source = drawing(STANDING)
    mask = (source < 250).any(2)
    labels = (mask * (1 + np.arange(350)[:, None] // 20)).astype(np.uint8)
    Image.fromarray(mask).convert("L").save(tmp_path / "mask.jpg", quality=80)
    palette = Image.fromarray(labels).convert("P")
    palette.putpalette([0, 0, 0] + [0, 0, 128, 128, 0, 0] * 20)
    Image.fromarray(labels.astype(np.uint16)).save(tmp_path / "deep.png")
    for saved in (labels, labels.astype(np.int64), palette, tmp_path / "mask.jpg", tmp_path / "deep.png"):
        person = with_mask(Person(Image.fromarray(source), STANDING, "photo"), saved)
        assert ((person.mask > 0.5) == mask).all()
    with pytest.raises(UserError, match="inverted"):
        model.morph(source, STANDING, STANDING, frame="photo", mask=~mask)


def test_a_mask_without_a_black_background_is_refused_and_a_close_ups_is_not():
    source, neighbour = drawing(STANDING, size=(800, 350)), make_pose(STANDING[:, :2] + (400, 0))
    mask, person = (source < 250).any(2), Person(Image.fromarray(source), STANDING, "photo", others=[neighbour])
    for saved in (~mask, source, np.where(mask, 235, 16).astype(np.uint8)):  # the first is white on the neighbour
        with pytest.raises(UserError, match="background is not black"):
            with_mask(person, saved)
    close_up = np.zeros_like(mask)
    close_up[:, 150:650] = close_up[120:] = True  # the head reaches the top, and the shoulders both sides
    close_up[:40, :300] = close_up[:40, 500:] = False
    assert (with_mask(person, close_up).mask == close_up).all()


def test_a_cut_outs_transparency_moves_with_it(model):
    source, truth = drawing(STANDING), (drawing(changed("an arm raised")) < 250).any(2)
    cut_out = np.dstack([source, 255 * (source < 250).any(2)]).astype(np.uint8)
    result = model.morph(cut_out, STANDING, changed("an arm raised"), frame="photo", fit=False)
    assert binary_erosion((np.asarray(result.getchannel("A")) > 127) != truth).sum() < 0.01 * truth.sum()


@pytest.mark.parametrize("kind", ["png", "jpg", "webp"])
def test_the_profile_resolution_and_credit_are_kept_and_the_place_is_not(guided_run, files, kind):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    profile = srgb.replace(b"rXYZ", b"????").replace(b"bXYZ", b"rXYZ").replace(b"????", b"bXYZ")
    profile = profile.replace("sRGB".encode("utf-16-be"), "sBGR".encode("utf-16-be"))
    exif = Image.Exif()
    exif[ExifTags.Base.Copyright], exif[ExifTags.Base.GPSInfo] = "© Zoë".encode(), {ExifTags.GPS.GPSAltitude: 12.0}
    xmp = b"<dc:creator>Ann</dc:creator><exif:GPSLatitude>52N</exif:GPSLatitude>"
    Image.open("photo.png").save("photo.jpg", icc_profile=profile, dpi=(300, 300), exif=exif, xmp=xmp)
    words = "--source", "photo.jpg", "--target-pose", "pose.json", "--frame", "photo", "--height", "200"
    assert gpa("morph", guided_run, *words, "-o", f"o.{kind}") is None
    result, content = Image.open(f"o.{kind}"), (files / f"o.{kind}").read_bytes()
    assert result.info["icc_profile"] == profile and result.getexif()[ExifTags.Base.XResolution] == 300
    assert credit_of(result)["dpi"] == pytest.approx((300, 300), abs=0.01)
    assert "© Zoë".encode() in content and b"<dc:creator>Ann<" in content
    assert ExifTags.Base.GPSInfo not in result.getexif() and b"GPS" not in content


def test_a_tiff_without_a_resolution_gets_none_and_rights_may_declare_their_namespace(model, tmp_path):
    rights = b'<dc:rights xmlns:dc="http://purl.org/dc/elements/1.1/">Ann</dc:rights>'
    Image.fromarray(drawing(STANDING)).save(tmp_path / "photo.tif", tiffinfo={ExifTags.Base.XMLPacket: rights})
    save_generated(tmp_path / "o.png", model.morph(tmp_path / "photo.tif", STANDING, STANDING, frame="photo"))
    with Image.open(tmp_path / "o.png") as result:
        assert "dpi" not in result.info and rights in result.info["xmp"]
