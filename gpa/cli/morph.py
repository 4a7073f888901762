"""`gpa morph`."""

from pathlib import Path

from gpa.cli.batch import for_each
from gpa.cli.console import console
from gpa.cli.posing import (
    add_height_option,
    add_target_options,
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


def main() -> None:
    parser = posing_parser("morph", "Draws a person in another pose. With a folder of targets, -o is a folder too.")
    add_target_options(parser, ", or a folder of them")
    add_height_option(parser)
    arguments = parser.parse_args()
    with console():
        image, pose, out = arguments.target, arguments.target_pose, arguments.out
        folder = next((path for path in (image, pose) if path and path.is_dir()), None)
        if not folder:
            format_of(out)
        elif (image and pose) or out.suffix.lower() in FORMATS or out.resolve() == folder.resolve():
            raise UserError(f"{folder} is a folder of targets. Give no other target, and another folder as -o.")
        model = open_model(arguments)
        sources = open_sources(model, arguments)

        def morph(given: Path, path: Path) -> None:
            photo, keypoints = (image and given, pose and given) if folder else (image, pose)
            targets = open_target(model, sources, photo, keypoints, arguments)
            save_generated(path, resized(model.render(sources, targets, targets.poses[0]), arguments.height))

        for_each(_outputs(folder, bool(image), out) if folder else {Path(): out}, morph)
        print(f"Wrote {out}")


def _outputs(folder: Path, photos: bool, out: Path) -> dict[Path, Path]:
    names = [x for x in list_files(folder) if (is_image_name if photos else is_keypoint_name)(x)]
    if not names:
        raise UserError(f"{folder}: it holds no {'photos' if photos else 'keypoint files'}. Give a folder that does.")
    return {folder / name: out / f"{name.rpartition('.')[0].removesuffix('_keypoints')}.png" for name in names}
