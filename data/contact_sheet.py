"""Skeletons over photos, as the model gets both, so that a shifted frame is seen at a glance."""

from collections.abc import Sequence
from contextlib import suppress

from PIL import Image, ImageDraw

from gpa.data.photos import Photo
from gpa.data.poses.drawing import draw_skeleton
from gpa.errors import UserError

COLUMNS = 8
_TILE, _CAPTION, _GAP = (176, 256), 16, 4


def contact_sheet(photos: Sequence[Photo]) -> Image.Image:
    """A photo that cannot be read leaves a grey tile with its name."""
    width, height = _TILE[0] + _GAP, _TILE[1] + _CAPTION + _GAP
    sheet = Image.new("RGB", (min(COLUMNS, len(photos)) * width, -(-len(photos) // COLUMNS) * height), (205, 205, 205))
    for place, photo in enumerate(photos):
        left, top = place % COLUMNS * width + _GAP // 2, place // COLUMNS * height + _GAP // 2
        with suppress(UserError):
            pixels, pose = photo.on_canvas(_TILE)
            sheet.paste(draw_skeleton(Image.fromarray(pixels), pose), (left, top))
        ImageDraw.Draw(sheet).text(
            (left + 2, top + _TILE[1] + 2), photo.stem[-28:].encode("ascii", "replace").decode(), "black"
        )
    return sheet
