"""What --frame photo costs on a 12-megapixel photo, beside --frame auto. Usage: photo.py MODEL"""

import sys
import time
import timeit
from functools import partial

import numpy as np
from measuring import CPU, peak_memory

import gpa
from gpa.data.figures import BUILT_IN, SCENES

source, target = BUILT_IN[SCENES]("test", (750, 1000)).photos[2:4]
photo = source.image().resize((3000, 4000))
morph = partial(gpa.load(sys.argv[1], device="cpu").morph, photo, *np.multiply([source.pose, target.pose], (4, 4, 1)))
for frame in ("auto", "photo"):
    seconds = min(timeit.repeat(partial(morph, frame=frame), timer=time.process_time, repeat=7, number=1))
    print(f"--frame {frame}: {seconds:.2f} s of CPU, and a peak of {peak_memory(CPU) / 1e9:.2f} GB")
