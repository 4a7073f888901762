"""`gpa data check` and `gpa data import-video`."""

import argparse
import json
import os
import re
import sys
import threading
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_args

from PIL import Image

from gpa.cli.arguments import add_detector_options, number
from gpa.cli.hydra_app import compose_options
from gpa.data.canvas import Size
from gpa.data.check import COLUMNS, check_overlap, check_photos, contact_sheet
from gpa.data.layouts import SPLITS, no_pairs
from gpa.data.layouts.reading import Reading
from gpa.data.poses.frames import FrameName
from gpa.data.poses.pose import Order, Pose
from gpa.data.problems import Problem
from gpa.data.sampling import spread
from gpa.data.sources import DataSource
from gpa.data.video.alignment import KeypointOptions
from gpa.data.video.importing import ImportOptions, import_videos
from gpa.data.video.store import read_index
from gpa.devices import choose_device
from gpa.errors import UserError
from gpa.inference.detector import Detector
from gpa.options import validate
from gpa.output_folder import output_file
from gpa.plain_text import printable
from gpa.storage import CannotWrite, save_image


def main() -> None:
    parser = argparse.ArgumentParser("gpa data")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    defaults = argparse.ArgumentDefaultsHelpFormatter

    check = commands.add_parser("check", help="say what a dataset holds and what is wrong", formatter_class=defaults)
    check.set_defaults(run=_check)
    check.add_argument("root", help="the dataset's folder, or +data.dataset._target_=CLASS")
    check.add_argument("options", nargs="*", help="training's +data.maps.NAME={...}, and the class's arguments")
    check.add_argument("--json", action="store_true", help="print the report as JSON")
    check.add_argument("--sheet", type=Path, default=Path("runs/contact-sheet.png"), help="skeletons over photos")
    check.add_argument("--frame", choices=("auto", *get_args(FrameName)), default="auto", help="as data.frame")
    check.add_argument("--bars", choices=("auto", "true", "false"), default="auto", help="as data.bars")

    video = commands.add_parser("import-video", help="make a dataset of clips and keypoints", formatter_class=defaults)
    video.set_defaults(run=_import_video)
    video.add_argument("videos", type=Path, nargs="+", metavar="VIDEO", help="files, or folders of them")
    video.add_argument("-o", "--out", type=Path, required=True, metavar="ROOT", help="the dataset's folder")
    video.add_argument("--keypoints", type=Path, metavar="DIR", help="if not beside the videos or to be detected")
    video.add_argument("--size", type=_size, default="512x256", help="height x width of the crop")
    video.add_argument("--min-confidence", type=number(float, 0, 0.99), default=0.1, help="a joint below it is missing")
    video.add_argument("--split-by", choices=("auto", "video", "person"), default="auto", help="auto: person for ChaL")
    video.add_argument("--person", type=_pattern, default="^[^_-]+", help="finds the person in a video's name")
    video.add_argument("--test-share", type=number(float, 0, 0.99), default=0.1, help="of the videos or people")
    video.add_argument(
        "--workers", type=number(int, 1, 999), default=min(16, os.cpu_count() or 1), help="clips at a time"
    )
    add_keypoint_options(video)
    add_detector_options(video)
    for command in (check, video):
        command.add_argument("--order", choices=get_args(Order), default="auto", help="of 25 joints; auto is BODY_25")

    arguments = parser.parse_args()
    sys.exit(arguments.run(arguments))


def add_keypoint_options(parser: argparse.ArgumentParser) -> None:
    """The options that say how keypoints belong to their video."""
    parser.add_argument("--keypoint-fps", type=number(float, 0.01, 1000), help="the rate at which they were found")
    parser.add_argument(
        "--keypoint-frame",
        type=lambda text: text if text in ("shown", "stored") else _size(text),
        help="the picture that they were found on: shown, stored (before its rotation) or a copy's HEIGHTxWIDTH",
    )
    parser.add_argument("--first-frame", type=number(int, 0, 10**12), help="their number for the video's first frame")


def keypoint_options(arguments: argparse.Namespace) -> KeypointOptions:
    given = vars(arguments).keys() & KeypointOptions.__annotations__
    return KeypointOptions(**{name: getattr(arguments, name) for name in given})


def _check(arguments: argparse.Namespace) -> int:
    words = [arguments.root] * arguments.root.startswith("+data.") + arguments.options
    flags = [f"data.{name}={getattr(arguments, name)}" for name in ("frame", "bars", "order")]
    data = validate(DataSource, compose_options("evaluate", flags + words)["data"] | {"root": arguments.root})
    root = Path(data.name).expanduser()
    readings: dict[str, Reading] = {}
    problems: list[Problem] = []
    for split in SPLITS:
        try:
            reading = readings[split] = data.read(split)
            problems += reading.problems + check_photos(root, reading.split, quick=False, maps=data.anchored().maps)
        except UserError as error:
            problems.append(Problem.of(error, "unreadable dataset", root))
    if len(readings) == len(SPLITS):
        problems += check_overlap(readings["train"].split, readings["test"].split, quick=False)
    shown = [photo for reading in readings.values() for photo in spread(reading.split.photos, 2 * COLUMNS)]
    if shown:
        try:
            with output_file(arguments.sheet, "contact sheet").writing(arguments.sheet):
                save_image(arguments.sheet, contact_sheet(shown))
        except CannotWrite as error:
            problems.append(Problem.of(error, "no contact sheet", arguments.sheet, "warning"))
            shown = []
    elif readings:
        problems.append(Problem.of(no_pairs(root, *next(iter(readings.items()))), "unreadable dataset", root))
    problems = list(dict.fromkeys(problems))
    usable = not any(problem.severity == "error" for problem in problems)
    splits = {name: _summary(reading) for name, reading in readings.items()}
    sheet = arguments.sheet if shown else None
    report = {"usable": usable, "splits": splits, "problems": list(map(asdict, problems)), "contact_sheet": sheet}
    print(json.dumps(report, indent=2, default=str) if arguments.json else _as_text(report, problems))
    return int(not usable)


def _summary(reading: Reading) -> dict[str, Any]:
    counts = {"images": reading.split.photos, "pairs": reading.split.pairs, "outfits": reading.split.outfits}
    return {"layout": reading.layout, "frame": reading.frame} | {name: len(x) for name, x in counts.items()}


def _as_text(report: dict[str, Any], problems: list[Problem]) -> str:
    lines = []
    for name, split in report["splits"].items():
        lines.append("{0}: {images:,} images, {pairs:,} pairs, {outfits:,} outfits".format(name, **split))
        lines += [f"  layout: {split['layout']}", f"  frame: {split['frame']}"]
        lines += ["  single photos: train with experiment=unpaired"] * (split["images"] > 0 == split["pairs"])
    lines += [f"{problem.severity}: {problem}" for problem in problems]
    lines += [f"{count:,} × {kind}" for kind, count in Counter(problem.kind for problem in problems).items()]
    lines += [f"Contact sheet: {report['contact_sheet']}"] * bool(report["contact_sheet"])
    lines.append("The dataset is usable." if report["usable"] else "The dataset is not usable as it is.")
    return "\n".join(map(printable, lines))


def _import_video(arguments: argparse.Namespace) -> int:
    detector = Detector(arguments.detector_weights, choose_device(arguments.device), kind=arguments.detector)
    lock = threading.Lock()

    def find_people(image: Image.Image) -> list[Pose]:
        with lock:
            return detector.people(image)

    arguments.find_people, arguments.reading = find_people, keypoint_options(arguments)
    options = ImportOptions(**{name: getattr(arguments, name) for name in ImportOptions.__annotations__})
    done, failures = import_videos(arguments.videos, arguments.out, options)
    splits = Counter(clip.split for clip in read_index(arguments.out).clips)
    print(
        f"Imported {len(done):,} clips ({sum(x.reused for x in done):,} were there already) with "
        f"{sum(x.frames for x in done):,} frames; left out {sum(x.left_out for x in done):,} frames without the figure "
        f"and {len(failures):,} bad clips.\n"
        f"{arguments.out} has {splits['train']:,} clips to train and {splits['test']:,} to test."
    )
    return int(not done)


def _size(text: str) -> Size:
    match = re.fullmatch(r"(\d{1,4})[x×X](\d{1,4})", text)
    if not match or min(int(match[1]), int(match[2])) < 16:
        raise argparse.ArgumentTypeError(f"{text} is not a height and width from 16 to 9999, such as 512x256")
    return int(match[2]), int(match[1])


def _pattern(text: str) -> re.Pattern:
    try:
        return re.compile(text)
    except re.error as error:
        raise argparse.ArgumentTypeError(f"{text} is not a regular expression ({error})") from error
