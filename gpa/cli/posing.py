"""The options that morph, animate, explain and serve share."""

import argparse
from pathlib import Path
from typing import Any, get_args

from PIL import Image
from torch.utils._pytree import tree_leaves

from gpa.cli.arguments import add_detector_options, model_parser, number
from gpa.data.poses.pose import Order
from gpa.errors import UserError
from gpa.inference.garments import Garment
from gpa.inference.inputs import as_person
from gpa.inference.model import Frame, Model, Sources, Targets

_MAPS: dict[str, Any] = {"action": "append", "nargs": 2, "default": [], "metavar": ("NAME", "FILE"), "type": Path}


def posing_parser(command: str, description: str) -> argparse.ArgumentParser:
    parser = model_parser(command, description)
    add_detector_options(parser)
    many = {"type": Path, "action": "extend", "nargs": "+"}
    parser.add_argument("--source", required=True, metavar="IMAGE", help="one or more photos of the outfit", **many)  # type: ignore[arg-type]
    parser.add_argument("--source-pose", metavar="FILE", help="one for each; by default found or detected", **many)  # type: ignore[arg-type]
    parser.add_argument("--source-map", help="for each source and condition", **_MAPS)
    parser.add_argument("--seed", type=number(int, 0, 2**32), default=0, help="of a generator's noise (0)")
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument(
        "--frame",
        choices=get_args(Frame),
        default="auto",
        help="auto crops around the figure; photo re-poses it in its photo",
    )
    parser.add_argument(
        "--mask", type=Path, metavar="IMAGE", help="for --frame photo: the person in white; by default found"
    )
    for garment in get_args(Garment):
        parser.add_argument(f"--{garment}", type=Path, metavar="PHOTO", help=f"take the {garment} from this photo")
        parser.add_argument(
            f"--{garment}-pose", type=Path, metavar="FILE", help="its keypoints; by default found or detected"
        )
    parser.add_argument(
        "--fit", action=argparse.BooleanOptionalAction, default=True, help="the pose to the source's body"
    )
    parser.add_argument("--order", choices=get_args(Order), default="auto", help="of 25 joints; auto is BODY_25")
    return parser


def add_target_options(parser: argparse.ArgumentParser, more: str = "") -> None:
    parser.add_argument("--target-pose", type=Path, metavar="FILE", help=f"a keypoint file{more}")
    parser.add_argument("--target", type=Path, metavar="IMAGE", help=f"a photo whose pose to take{more}")
    parser.add_argument("--target-map", help="for each condition", **_MAPS)


def add_height_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--height", type=number(int, 16, 4096), help="resize the result to this height")


def inputs_of(arguments: argparse.Namespace) -> list[Path]:
    """Every path that the command was given, except its output."""
    return [x for x in tree_leaves(vars(arguments) | {"out": None}) if isinstance(x, Path)]


def open_model(arguments: argparse.Namespace) -> Model:
    return Model(arguments.model, arguments.device, arguments.detector_weights, arguments.allow, arguments.detector)


def open_sources(arguments: argparse.Namespace) -> tuple[Model, Sources]:
    """The model, and the sources as it has encoded them."""
    model = open_model(arguments)
    images, poses = arguments.source, arguments.source_pose or [None] * len(arguments.source)
    if len(poses) != len(images):
        raise UserError(
            f"There are {len(images)} of --source and {len(poses)} of --source-pose. Give one for each, or none."
        )
    people = [as_person(*given, "source", model.detector, arguments.order) for given in zip(images, poses, strict=True)]
    garments = {name: (getattr(arguments, name), getattr(arguments, f"{name}_pose")) for name in get_args(Garment)}
    donors, maps = model.donors(garments, arguments.order), _by_name(arguments.source_map)
    return model, model.encode(people, arguments.frame, donors, arguments.mask, maps, arguments.seed)


def open_target(
    model: Model, sources: Sources, image: Path | None, pose: Path | None, arguments: argparse.Namespace
) -> Targets:
    if not (image or pose):
        raise UserError("There is no pose to draw. Pass --target-pose FILE or --target IMAGE.")
    return model.target(sources, image, pose, arguments.fit, _by_name(arguments.target_map), arguments.order)


def _by_name(maps: list[list[Path]]) -> dict[str, list[Path]]:
    return {str(name): [path for other, path in maps if other == name] for name, _ in maps}


def resized(image: Image.Image, height: int | None) -> Image.Image:
    if not height:
        return image
    return image.resize((max(1, round(image.width * height / image.height)), height), Image.Resampling.LANCZOS)
