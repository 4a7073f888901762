"""`gpa morph`."""

import argparse
from pathlib import Path

from gpa.cli.batch import for_each
from gpa.cli.console import console
from gpa.cli.posing import (
    add_height_option,
    add_target_options,
    inputs_of,
    open_model,
    open_sources,
    open_target,
    posing_parser,
    resized,
)
from gpa.data.files import list_files
from gpa.data.images import is_image_name
from gpa.data.poses.files import is_keypoint_name
from gpa.errors import UserError
from gpa.marking import FORMATS, format_of, save_generated
from gpa.output_folder import OutputFolder, output_file


def main() -> None:
    parser = posing_parser("morph", "Draws a person in another pose. With a folder of targets, -o is a folder too.")
    add_target_options(parser, ", or a folder of them")
    add_height_option(parser)
    arguments = parser.parse_args()
    with console():
        folder = next((path for path in (arguments.target, arguments.target_pose) if path and path.is_dir()), None)
        if folder:
            _morph_folder(arguments, folder)
        else:
            _morph_one(arguments)
        print(f"Wrote {arguments.out}")


def _morph_one(arguments: argparse.Namespace) -> None:
    format_of(arguments.out)
    outputs = output_file(arguments.out, "picture", inputs_of(arguments))
    model = open_model(arguments)
    sources = open_sources(model, arguments)
    targets = open_target(model, sources, arguments.target, arguments.target_pose, arguments)
    with outputs.writing(arguments.out):
        save_generated(arguments.out, resized(model.render(sources, targets, targets.poses[0]), arguments.height))


def _morph_folder(arguments: argparse.Namespace, folder: Path) -> None:
    photos, out = bool(arguments.target), arguments.out
    if (photos and arguments.target_pose) or out.suffix.lower() in FORMATS or out.resolve() == folder.resolve():
        raise UserError(f"{folder} is a folder of targets. Give no other target, and another folder as -o.")
    paths = _output_paths(folder, photos, out)
    outputs = OutputFolder(out, "pictures", [*inputs_of(arguments), *paths])
    outputs.check(*paths.values())
    if others := set(outputs.earlier()) - set(paths.values()):
        raise UserError(f"-o {out} has pictures of other targets, such as {min(others)}. Choose another folder.")
    model = open_model(arguments)
    sources = open_sources(model, arguments)
    written = []

    def morph(given: Path, path: Path) -> None:
        targets = open_target(model, sources, given if photos else None, None if photos else given, arguments)
        with outputs.writing(path):
            save_generated(path, resized(model.render(sources, targets, targets.poses[0]), arguments.height))
        written.append(path)

    try:
        for_each(paths, morph)
    finally:
        if written:  # a target that failed this time does not keep an earlier model's picture
            outputs.clear(keep=written)


def _output_paths(folder: Path, photos: bool, out: Path) -> dict[Path, Path]:
    """The picture to write for each target. Where `out` lies among the targets, what it holds is no target."""
    names = [x for x in list_files(folder) if (is_image_name if photos else is_keypoint_name)(x)]
    if out.resolve().is_relative_to(folder.resolve()):
        names = [x for x in names if not (folder.resolve() / x).is_relative_to(out.resolve())]
    if not names:
        raise UserError(f"{folder}: it holds no {'photos' if photos else 'keypoint files'}. Give a folder that does.")
    return {folder / name: out / f"{name.rpartition('.')[0].removesuffix('_keypoints')}.png" for name in names}
