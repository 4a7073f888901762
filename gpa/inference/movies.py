"""Writes frames, one at a time, as MP4 that browsers play or as GIF."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

import av
from PIL import GifImagePlugin, Image

from gpa.data.images import as_rgb
from gpa.data.video.decoding import SCALING
from gpa.errors import UserError, first_line
from gpa.marking import NOTICE
from gpa.storage import replacing

_YUV: dict[str, Any] = {
    "format": "yuv420p",
    "dst_colorspace": "ITU709",
    "dst_color_range": "MPEG",
    "interpolation": SCALING,
}


def check_movie_name(path: Path) -> None:
    if path.suffix.lower() not in (".mp4", ".gif"):
        raise UserError(f"{path}: its kind of animation is unknown. End the name in .mp4 or .gif.")


def write_movie(path: Path, rate: float, frames: Iterable[Image.Image]) -> None:
    first = next(rest := map(as_rgb, frames))
    with replacing(path) as scratch:
        (_mp4 if path.suffix.lower() == ".mp4" else _gif)(scratch, rate, first, chain([first], rest))


def _mp4(path: Path, rate: float, first: Image.Image, frames: Iterator[Image.Image]) -> None:
    try:
        with av.open(str(path), "w", "mp4", options={"movflags": "faststart"}) as container:
            container.metadata["comment"] = NOTICE
            stream = container.add_stream("libx264", Fraction(rate).limit_denominator(1001), {"crf": "17"})
            # Browsers play only 4:2:0, which needs even sides.
            stream.width, stream.height = (side + side % 2 for side in first.size)
            stream.pix_fmt = "yuv420p"
            # Without tags a player guesses, by the picture's size. These say BT.709, limited range, and sRGB's curve.
            codec = stream.codec_context
            codec.colorspace, codec.color_primaries, codec.color_range, codec.color_trc = 1, 1, 1, 13
            for image in frames:
                frame = av.VideoFrame.from_image(image).reformat(stream.width, stream.height, **_YUV)
                container.mux(stream.encode(frame))
            container.mux(stream.encode())
    except av.FFmpegError as error:
        raise OSError(first_line(error)) from error


def _gif(path: Path, rate: float, first: Image.Image, frames: Iterator[Image.Image]) -> None:
    """Pillow's own `save` would hold every frame. Delays are in hundredths of a second, and carry their rounding.

    Browsers slow down delays under 2, so above 50 frames a second some frames are dropped.
    """
    written = 0
    with path.open("wb") as file:
        file.writelines(GifImagePlugin.getheader(first.quantize(), info={"loop": 0, "comment": NOTICE})[0])
        for number, frame in enumerate(frames):
            if (delay := max(2, round(100 * (number + 1) / rate)) - written) < 2:
                continue
            written += delay
            chunks = GifImagePlugin.getdata(frame.quantize(), duration=10 * delay, include_color_table=True)
            file.writelines(chunks)
            chunks.clear()  # Pillow keeps the list until the next garbage collection
        file.write(b";")
