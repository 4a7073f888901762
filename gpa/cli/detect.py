"""`gpa detect`."""

import argparse
import json
from pathlib import Path

from gpa.cli.arguments import add_detector_options, number
from gpa.cli.batch import for_each
from gpa.data.files import list_files
from gpa.data.images import is_image_name, read_image
from gpa.data.poses.files import as_openpose
from gpa.devices import choose_device
from gpa.errors import UserError
from gpa.inference.detector import Detector
from gpa.output_folder import OutputFolder


def main() -> None:
    parser = argparse.ArgumentParser("gpa detect", description="Writes NAME_keypoints.json, in OpenPose's COCO-18.")
    parser.add_argument("images", type=Path, nargs="+", metavar="IMAGE", help="photos, or folders of them")
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="DIR", help="a folder's subfolders are kept")
    parser.add_argument("--min-score", type=number(float, 0, 1), help="of a person (0.3, or 0.7 for rcnn)")
    parser.add_argument("--overwrite", action="store_true", help="detect again what gpa detect wrote before")
    add_detector_options(parser)
    arguments = parser.parse_args()
    paths = {photo: arguments.out / name for path in arguments.images for photo, name in _keypoint_names(path)}
    outputs = OutputFolder(arguments.out, "keypoints", paths)
    kept = {out for photo, out in paths.items() if not arguments.overwrite and _stays(out, photo, outputs)}
    outputs.check(*set(paths.values()) - kept)
    detector = Detector(
        arguments.detector_weights, choose_device(arguments.device), arguments.min_score, arguments.detector
    )

    def detect(photo: Path, out: Path) -> None:
        if out not in kept:
            image = read_image(photo)
            outputs.write(out, json.dumps(as_openpose(detector.find(image, str(photo)), image.size)))

    for_each(paths, detect)
    print(f"Wrote {len(paths) - len(kept)} keypoint files to {arguments.out}; {len(kept)} were there already.")
    if any(out.parent.resolve() != photo.parent.resolve() for photo, out in paths.items()):
        print("To train on the photos, keep each beside its keypoint file, or in a sibling folder called images.")


def _keypoint_names(path: Path) -> list[tuple[Path, Path]]:
    """Each photo at or below `path`, with the name of its keypoint file."""
    folder, names = (path, filter(is_image_name, list_files(path))) if path.is_dir() else (path.parent, [path.name])
    if not (photos := [Path(name) for name in names if (folder / name).is_file()]):
        raise UserError(f"{path}: it is no photo, and no folder of photos. Check the path.")
    return [(folder / name, name.with_name(f"{name.stem}_keypoints.json")) for name in photos]


def _stays(keypoints: Path, photo: Path, outputs: OutputFolder) -> bool:
    """Whether a photo has its file already. One that gpa detected before the photo last changed does not count."""
    return keypoints.exists() and (
        keypoints.stat().st_mtime >= photo.stat().st_mtime or bool(outputs.objection(keypoints))
    )
