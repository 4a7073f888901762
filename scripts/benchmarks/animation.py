"""What a frame of an animation costs beside a separate morph, and the memory of `gpa animate` as the frames grow."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import CPU, argument_parser, describe_machine, isolated, median_seconds, peak_memory, print_table

import gpa
from gpa.cli.main import main as gpa_command
from gpa.data.figures import figure_split
from gpa.data.poses.files import as_openpose
from gpa.inference.inputs import as_person


def main() -> None:
    parser = argument_parser(__doc__, seconds=900)
    parser.add_argument("model", type=Path)
    parser.add_argument("--frames", type=int, default=100)
    options = parser.parse_args()
    print(describe_machine(options.device))
    model = gpa.load(options.model, device=str(options.device))
    photo, other = figure_split("test", (256, 256)).photos[:2]
    image = photo.image()
    sources = model.encode([as_person(image, photo.pose, "photo", model.detector)], "auto")
    targets = model.place(sources, other.pose[None], fit=True)
    morph = median_seconds(lambda: model.morph(image, photo.pose, other.pose), options.device)
    frame = median_seconds(lambda: targets.result.image(model.draw(sources, targets.poses[0])), options.device)
    print(f"\nA morph takes {morph * 1e3:.1f} ms and a frame {frame * 1e3:.1f} ms: {frame / morph:.2f} of it.")

    with tempfile.TemporaryDirectory() as scratch:
        folder, rows = Path(scratch), []
        image.save(folder / "photo.png")
        (folder / "photo.json").write_text(json.dumps(as_openpose([photo.pose])))
        for count in (options.frames, 10 * options.frames):
            motion = [as_openpose([pose]) for pose in np.linspace(photo.pose, other.pose, count)]
            (folder / "motion.json").write_text(json.dumps(motion))
            rows.append([str(count), *(isolated(options, animate, options.model, folder, x) for x in ("mp4", "gif"))])
    print_table(["Frames", "MP4, peak MB", "GIF, peak MB"], rows)


def animate(model: Path, folder: Path, kind: str) -> str:
    files = "--source", folder / "photo.png", "--poses", folder / "motion.json", "-o", folder / f"out.{kind}"
    sys.argv = ["gpa", "animate", *map(str, (model, *files)), "--height", "256"]
    gpa_command()
    return f"{peak_memory(CPU) / 1e6:.0f}"


if __name__ == "__main__":
    main()
