"""`gpa detect`."""

import argparse
import json
from pathlib import Path

from gpa.cli.arguments import add_detector_options, number
from gpa.cli.batch import for_each
from gpa.cli.console import console
from gpa.data.files import list_files
from gpa.data.images import is_image_name, read_image
from gpa.data.poses.files import as_openpose
from gpa.devices import choose_device
from gpa.errors import UserError
from gpa.inference.detector import Detector
from gpa.storage import write_text


def main() -> None:
    parser = argparse.ArgumentParser("gpa detect", description="Writes NAME_keypoints.json, in OpenPose's COCO-18.")
    parser.add_argument("images", type=Path, nargs="+", metavar="IMAGE", help="photos, or folders of them")
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="DIR", help="a folder's subfolders are kept")
    parser.add_argument("--min-score", type=number(float, 0, 1), help="of a person (0.3, or 0.7 for rcnn)")
    parser.add_argument("--overwrite", action="store_true", help="otherwise photos that have their file are skipped")
    add_detector_options(parser)
    arguments = parser.parse_args()
    with console():
        outputs = {}
        for path in arguments.images:
            if not (
                names := list(filter(is_image_name, list_files(path)))
                if path.is_dir()
                else [path.name] * path.is_file()
            ):
                raise UserError(f"{path}: it is no photo, and no folder of photos. Check the path.")
            for name in map(Path, names):
                outputs[path / name if path.is_dir() else path] = arguments.out / name.with_name(
                    f"{name.stem}_keypoints.json"
                )
        detector = Detector(
            arguments.detector_weights, choose_device(arguments.device), arguments.min_score, arguments.detector
        )
        kept = {out for out in outputs.values() if out.exists() and not arguments.overwrite}

        def detect(photo: Path, out: Path) -> None:
            if out not in kept:
                image = read_image(photo)
                write_text(out, json.dumps(as_openpose(detector.find(image, str(photo)), image.size)))

        for_each(outputs, detect)
        print(f"Wrote {len(outputs) - len(kept)} keypoint files to {arguments.out}; {len(kept)} were there already.")
        if any(out.parent.resolve() != photo.parent.resolve() for photo, out in outputs.items()):
            print("To train on the photos, keep each beside its keypoint file, or in a sibling folder called images.")
