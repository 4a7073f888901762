"""What --frame photo costs on a 12-megapixel photo, beside --frame auto and beside decoding and encoding it."""

import argparse
import io
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
from measuring import CPU, peak_memory, print_table
from PIL import Image

import gpa
from gpa.data.figures import BUILT_IN, SCENES
from gpa.marking import marks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    model = gpa.load(parser.parse_args().model, device="cpu")
    source, target = BUILT_IN[SCENES]("test", (750, 1000)).photos[2:4]
    grain = np.random.default_rng(0).integers(-6, 7, (4000, 3000, 1), np.int16)
    photo = Image.fromarray((np.asarray(source.image().resize((3000, 4000))) + grain).clip(0, 255).astype(np.uint8))
    photo.save(file := io.BytesIO(), **marks("JPEG"))
    morph = partial(model.morph, photo, source.pose * (4, 4, 1), target.pose * (4, 4, 1))
    works = lambda: Image.open(file).save(io.BytesIO(), **marks("JPEG")), morph, partial(morph, frame="photo")
    seconds = [f"{min(timeit.repeat(x, timer=time.process_time, repeat=3, number=1)):.2f} s" for x in works]
    header = "Decoding and encoding", "--frame auto", "--frame photo", "Peak memory"
    print_table(header, [[*seconds, f"{peak_memory(CPU) / 1e9:.2f} GB"]])


if __name__ == "__main__":
    main()
