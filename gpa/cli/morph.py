"""`gpa morph`."""

from pathlib import Path

from gpa.cli import posing
from gpa.cli.batch import for_each
from gpa.data.files import list_files
from gpa.data.images import is_image_name
from gpa.data.poses.files import is_keypoint_name
from gpa.errors import UserError
from gpa.marking import FORMATS, format_of, save_generated
from gpa.output_folder import OutputFolder, output_file


def main() -> None:
    parser = posing.posing_parser("morph", "Draws a person in another pose. For a folder of targets, -o is a folder.")
    posing.add_target_options(parser, ", or a folder of them")
    posing.add_height_option(parser)
    arguments = parser.parse_args()
    out, target, pose = arguments.out, arguments.target, arguments.target_pose
    if folder := next((path for path in (target, pose) if path and path.is_dir()), None):
        more = (target and pose) or arguments.target_map
        if more or out.suffix.lower() in FORMATS or out.resolve() == folder.resolve():
            raise UserError(f"{folder} is a folder of targets. Give no other target, and another folder as -o.")
        paths = _output_paths(folder, bool(target), out)
        outputs = OutputFolder(out, "pictures", [*posing.inputs_of(arguments), *paths])
        outputs.check(*paths.values())
        if others := set(outputs.earlier()) - set(paths.values()):
            raise UserError(f"-o {out} has pictures of other targets, such as {min(others)}. Choose another folder.")
    else:
        format_of(out)
        paths, outputs = {target or pose: out}, output_file(out, "picture", posing.inputs_of(arguments))
    model, sources = posing.open_sources(arguments)
    written = []

    def morph(given: Path, path: Path) -> None:
        targets = posing.open_target(model, sources, target and given, pose if target else given, arguments)
        with outputs.writing(path):
            save_generated(path, posing.resized(model.render(sources, targets, targets.poses[0]), arguments.height))
        written.append(path)

    try:
        for_each(paths, morph)
    finally:
        if folder and written:  # a target that failed this time does not keep an earlier model's picture
            outputs.clear(keep=written)
    print(f"Wrote {out}")


def _output_paths(folder: Path, photos: bool, out: Path) -> dict[Path, Path]:
    """The picture to write for each target. Where `out` lies among the targets, what it holds is no target."""
    names = [x for x in list_files(folder) if (is_image_name if photos else is_keypoint_name)(x)]
    if out.resolve().is_relative_to(folder.resolve()):
        names = [x for x in names if not (folder.resolve() / x).is_relative_to(out.resolve())]
    if not names:
        raise UserError(f"{folder}: it holds no {'photos' if photos else 'keypoint files'}. Give a folder that does.")
    return {folder / name: out / f"{name.rpartition('.')[0].removesuffix('_keypoints')}.png" for name in names}
