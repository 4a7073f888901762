"""`gpa animate`."""

import signal
import sys
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from gpa.cli.arguments import number
from gpa.cli.data import add_keypoint_options, keypoint_options
from gpa.cli.posing import add_height_option, inputs_of, open_sources, posing_parser, resized
from gpa.errors import UserError
from gpa.inference.movies import check_movie_name, write_movie
from gpa.inference.sequences import followed, read_motion, steady
from gpa.output_folder import output_file

_MAX_HEIGHT = 2160
_LINE = "Drawn {n} of {total} frames; {remaining} left\n"


def main() -> None:
    parser = posing_parser("animate", "Drives a photo with a motion, and writes .mp4 or .gif.")
    parser.add_argument(
        "--poses", type=Path, required=True, help="a video, a keypoint file, or a folder of one a frame"
    )
    parser.add_argument("--start", type=number(float, 0, 1e6), default=0.0, help="seconds into the motion (0)")
    parser.add_argument("--end", type=number(float, 0, 1e6), help="seconds into the motion; by default its end")
    parser.add_argument("--fps", type=number(float, 0.1, 240), help="of the result; by default the video's, or 25")
    parser.add_argument("--smooth", type=number(float, 0, 100), default=1.0, help="σ over time, in frames (1)")
    parser.add_argument("--max-gap", type=number(int, 0, 10000), default=10, help="frames to bridge (10)")
    add_height_option(parser)
    add_keypoint_options(parser)
    arguments = parser.parse_args()
    check_movie_name(arguments.out)
    outputs = output_file(arguments.out, "movie", inputs_of(arguments))
    model, sources = open_sources(arguments)
    source_size, options = sources.people[0].image.size, keypoint_options(arguments)
    poses, size, rate = read_motion(arguments.poses, source_size, options, model.detector.people, arguments.fps)
    seconds = np.arange(len(poses)) / rate + 1e-6
    chosen = (seconds >= arguments.start) & (arguments.end is None or seconds < arguments.end)
    if not chosen.any():
        raise UserError(f"{arguments.poses} lasts {len(poses) / rate:g} s, and --start and --end leave none of it.")
    poses = steady(poses, arguments.max_gap, arguments.smooth)[chosen]
    pans = arguments.frame == "auto" or (arguments.frame == "photo" and arguments.fit)
    targets = model.place(sources, followed(poses) if pans else poses, arguments.fit, size)
    height = arguments.height or min(targets.result.canvas_size[1], _MAX_HEIGHT)
    frames = (resized(model.render(sources, targets, pose), height) for pose in targets.poses)
    # Without a terminal, a line now and then; and SIGTERM unwinds, so that the unfinished file is removed.
    rarely: dict[str, Any] = {} if sys.stderr.isatty() else {"mininterval": 20, "delay": 10, "bar_format": _LINE}
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with outputs.writing(arguments.out):
            write_movie(arguments.out, rate, tqdm(frames, "Drawing", len(poses), leave=False, **rarely))
    finally:
        signal.signal(signal.SIGTERM, before)
    print(f"Wrote {len(poses)} frames to {arguments.out}")
