"""`gpa explain`."""

import argparse

import numpy as np

from gpa.cli.posing import add_target_options, inputs_of, open_sources, open_target, posing_parser
from gpa.data.poses.pose import make_pose, points_of
from gpa.errors import UserError
from gpa.inference.explaining import attention_figure, choose_level, draw_and_record
from gpa.marking import format_of, save_generated
from gpa.output_folder import output_file

_DEFAULT_POINTS = ([0], [2, 3], [2, 5, 8, 11], [6, 7], [11, 12], [9, 10])  # each is the middle of these joints


def main() -> None:
    parser = posing_parser(
        "explain", "Shows where points of the output copy from, each level's whole map, and what κ captures."
    )
    add_target_options(parser)
    parser.add_argument("--at", type=_point, action="append", metavar="X,Y", help="a pixel of what morph would write")
    parser.add_argument("--level", type=int, metavar="HEIGHT", help="by default the finest that copies")
    arguments = parser.parse_args()
    format_of(arguments.out)
    outputs = output_file(arguments.out, "picture", inputs_of(arguments))
    model, sources = open_sources(arguments)
    targets = open_target(model, sources, arguments.target, arguments.target_pose, arguments)
    (width, height), joints = targets.result.canvas_size, points_of(targets.poses[0])
    points = [point for group in _DEFAULT_POINTS if not np.isnan(point := joints[group].mean(0)).any()]
    for x, y in arguments.at or ():
        if not (0 <= x < width and 0 <= y < height):
            raise UserError(f"--at {x:g},{y:g} lies outside the output of {width} × {height} px. Choose a pixel.")
    if arguments.at:
        points = [targets.result.back().pose(make_pose(point))[0, :2] for point in arguments.at]
    output, levels = draw_and_record(model, sources, targets.poses[0], *targets.maps)
    level = choose_level(levels, arguments.level)
    picture = (0, 0, *model.size) if arguments.frame == "none" else model.picture
    with outputs.writing(arguments.out):
        save_generated(arguments.out, attention_figure(sources.pixels(), output, picture, points, level, levels))
    print(f"Wrote {arguments.out}")


def _point(text: str) -> tuple[float, float]:
    try:
        x, y = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text} is not a point such as 32,20") from None
    return x, y
