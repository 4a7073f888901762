"""Draws poses for people to look at."""

import colorsys

from PIL import Image, ImageDraw

from gpa.data.poses.pose import LIMBS, Pose


def draw_skeleton(image: Image.Image, pose: Pose) -> Image.Image:
    """A copy of `image` with the limbs in rainbow colours. Missing joints and their limbs are left out."""
    zoom = 3  # drawn large and averaged down, since Pillow's lines have no antialiasing
    layer = Image.new("RGBA", (image.width * zoom, image.height * zoom))
    pen, width = ImageDraw.Draw(layer), max(4, round(layer.height / 85))
    points = [tuple(point) for point in ((pose[:, :2] + 0.5) * zoom - 0.5).clip(-1e5, 1e5).tolist()]
    for index, (start, end) in enumerate(LIMBS):
        if pose[start, 2] > 0 and pose[end, 2] > 0:
            colour = tuple(round(x) for x in colorsys.hsv_to_rgb(index / len(LIMBS), 1, 230))
            pen.line([points[start], points[end]], colour, width)
    for (x, y), confidence in zip(points, pose[:, 2], strict=True):
        if confidence > 0:
            pen.ellipse((x - 0.6 * width, y - 0.6 * width, x + 0.6 * width, y + 0.6 * width), (40, 40, 40))
    return Image.alpha_composite(image.convert("RGBA"), layer.reduce(zoom)).convert("RGB")
