"""What --frame photo costs on a 12-megapixel photo, beside --frame auto. Usage: photo.py MODEL"""

import sys
import time
import timeit
from functools import partial

from measuring import CPU, peak_memory

import gpa
from gpa.data.figures import BUILT_IN, SCENES

source = BUILT_IN[SCENES]("test", (750, 1000)).photos[2]
photo, pose = source.image().resize((3000, 4000)), source.pose * (4, 4, 1)
target = pose.copy()
target[[3, 4, 10], :2] += [(-200, -300), (-200, -900), (-200, 0)]  # an arm and a leg move
morph = partial(gpa.load(sys.argv[1], device="cpu").morph, photo, pose, target)
for frame in ("auto", "photo"):
    seconds = min(timeit.repeat(partial(morph, frame=frame), timer=time.process_time, repeat=7, number=1))
    print(f"--frame {frame}: {seconds:.2f} s of CPU, and a peak of {peak_memory(CPU) / 1e9:.2f} GB")
