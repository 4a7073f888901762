"""What --frame photo costs on a 12-megapixel photo beyond the model's own time, beside decoding and encoding it."""

import argparse
import io
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measuring import CPU, peak_memory, print_table
from PIL import Image

import gpa
from gpa.data.figures import BUILT_IN, SCENES
from gpa.inference.photo.lattice import bone_gaps
from gpa.marking import marks

SIZE = 3000, 4000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    model = gpa.load(parser.parse_args().model, device="cpu")
    source, target = BUILT_IN[SCENES]("test", (SIZE[0] // 4, SIZE[1] // 4)).photos[2:4]
    grain = np.random.default_rng(0).integers(-6, 7, (*SIZE[::-1], 1), np.int16)
    photo = Image.fromarray((np.asarray(source.image().resize(SIZE)) + grain).clip(0, 255).astype(np.uint8))
    poses = [x.pose * (4, 4, 1) for x in (source, target)]
    photo.save(file := io.BytesIO(), **marks("JPEG"))

    codec = _seconds(lambda: Image.open(file).save(io.BytesIO(), **marks("JPEG")))
    own, rows = _seconds(lambda: model.morph(photo, poses[0], poses[1])), []
    for name, mask in (("given", bone_gaps(source.pose, source.size) < 0.02), ("found", None)):
        extra = _seconds(partial(model.morph, photo, poses[0], poses[1], frame="photo", mask=mask)) - own
        gigabytes = peak_memory(CPU) / 1e9
        rows.append([name, f"{codec:.2f} s", f"{extra:.2f} s", f"{extra / codec:.1f}×", f"{gigabytes:.2f} GB"])
    print_table(["Mask", "Decoding and encoding", "Beyond the model", "Ratio", "Peak memory"], rows)


def _seconds(work: Callable[[], Any]) -> float:
    """The least CPU time of three runs."""
    return min(timeit.repeat(work, timer=time.process_time, repeat=3, number=1))


if __name__ == "__main__":
    main()
