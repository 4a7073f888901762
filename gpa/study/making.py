"""Writes the folder for participants: blinded images, a CSV of tasks and a static page."""

import io
import logging
import os
import re
import secrets
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader
from PIL import Image, ImageOps

from gpa.data.canvas import AS_IT_IS, DEEPFASHION, DEEPFASHION_WITH_BARS, Framing, Size
from gpa.data.files import list_files
from gpa.data.images import is_image_name, read_image, read_size
from gpa.data.poses.frames import glance_at
from gpa.data.sampling import spread
from gpa.errors import UserError
from gpa.evaluation.saved_outputs import SavedOutputs
from gpa.plain_text import as_csv
from gpa.storage import write_text, writing
from gpa.study.key import Key, Task

_OUTPUT_NAME = re.compile(r"(?<!-warped)_vis$")
_log = logging.getLogger(__name__)
_MAX_HEIGHT = 1024
_FILE_TIME = 946684800  # the order of writing would otherwise show in the files' dates
_QUALITY = 90
_TILES = 5


@dataclass(frozen=True)
class Design:
    """The sizes of a study. `gpa study make --help` describes each."""

    images: int
    golden: int
    seconds: float
    seed: int


class Frame:
    """The size and framing of the real images, which every image is brought into."""

    def __init__(self, real: Sequence[Path]) -> None:
        glances = [glance_at(path) for path in spread(real, 24)]
        self.size: Size = sorted(glance.size for glance in glances)[len(glances) // 2]
        aspect, edges = self.size[0] / self.size[1], np.mean([x.edges and not x.side_content for x in glances])
        self.framing: Framing = DEEPFASHION if abs(aspect - 176 / 256) < 0.02 else AS_IT_IS
        if aspect == 1 and edges > 0.5:
            self.framing = DEEPFASHION_WITH_BARS

    def real(self, path: Path) -> Image.Image:
        return ImageOps.fit(read_image(path), self.size)

    def generated(self, path: Path, reader: SavedOutputs) -> Image.Image:
        if self.framing == AS_IT_IS:  # cropped like the real ones, not stretched
            return ImageOps.fit(reader.last_panel(path, self.size, self.framing), self.size)
        return reader.read(path, self.size, self.framing)

    def encode(self, image: Image.Image, height: int) -> bytes:
        """A JPEG without metadata, and without bars: a generated image's are not quite white."""
        image = image.crop(self.framing.box(image.size))
        image = image.resize((max(1, round(image.width * height / image.height)), height), Image.Resampling.BICUBIC)
        Image.fromarray(np.asarray(image)).save(file := io.BytesIO(), "JPEG", quality=_QUALITY)
        return file.getvalue()

    def scramble(self, image: Image.Image, rng: np.random.Generator) -> Image.Image:
        """The picture cut into tiles, which are turned over and shuffled."""
        left, _, right, _ = self.framing.box(image.size)
        width, height, result = (right - left) // _TILES, image.height // _TILES, image.copy()
        corners = [(left + x * width, y * height) for x in range(_TILES) for y in range(_TILES)]
        for (x, y), place in zip(corners, rng.permutation(len(corners)), strict=True):
            result.paste(ImageOps.flip(image.crop((x, y, x + width, y + height))), corners[place])
        return result


def make_study(real: Path, methods: Mapping[str, Path], out: Path, key_path: Path, design: Design) -> Key:
    """Write a study and its key. Each method gets a set of its own, since real images are judged by their company."""
    if key_path.resolve().is_relative_to(out.resolve()):
        raise UserError(f"--key {key_path} lies inside {out}, which participants get. Put it elsewhere.")
    if key_path.exists() or (out.exists() and (not out.is_dir() or any(out.iterdir()))):
        raise UserError(
            f"{key_path if key_path.exists() else out} exists, and answers may depend on it. Choose another -o."
        )
    rng, fakes = np.random.default_rng(design.seed), design.golden // 2
    wanted = design.images + design.golden - fakes
    reals = _shuffled(real, wanted, "--real", rng)
    names = [list(methods)[n] for n in np.random.default_rng().permutation(len(methods))]
    outputs = {name: _shuffled(methods[name], design.images, f"--method {name}", rng) for name in methods}
    frame = Frame(reals)
    # All are shown at the lowest resolution among them, so that sharpness from resizing gives none away.
    height = min(_MAX_HEIGHT, frame.size[1], *(read_size(paths[0])[1] for paths in outputs.values()))

    tasks, files = {}, {}
    for number, name in enumerate(names, 1):
        first = list(methods).index(name) * wanted
        own = [reals[(first + n) % len(reals)] for n in range(wanted)]
        reader, drawn = SavedOutputs(outputs[name]), outputs[name]
        plan = [(path, Task(number, "real", n >= design.images, str(path))) for n, path in enumerate(own)]
        for n in range(design.images + fakes):
            path = drawn[n % len(drawn)]
            plan.append((path, Task(number, "generated", n >= design.images, str(path))))
        for path, task in plan:
            image = frame.real(path) if task.truth == "real" else frame.generated(path, reader)
            label = f"t{secrets.token_hex(6)}"  # the letter keeps a spreadsheet from reading it as a number
            image = frame.scramble(image, rng) if task.golden and task.truth == "generated" else image
            tasks[label], files[label] = task, frame.encode(image, height)
    key = Key(f"s{secrets.token_hex(6)}", names, dict(sorted(tasks.items(), key=lambda item: (item[1].set, item[0]))))
    _write(out, key_path, key, files, design.seconds)
    return key


def _shuffled(folder: Path, wanted: int, option: str, rng: np.random.Generator) -> list[Path]:
    paths = [folder / name for name in list_files(folder) if is_image_name(name)] if folder.is_dir() else []
    outputs = [path for path in paths if _OUTPUT_NAME.search(path.stem)]
    if option != "--real" and 0 < len(outputs) < len(paths):  # truths, sources or sample grids lie beside them
        _log.warning(
            "warning: %s: %d images are not named as outputs, and are left out.", folder, len(paths) - len(outputs)
        )
        paths = outputs
    if len(paths) < wanted:
        raise UserError(
            f"{option}: {folder} has {len(paths)} images, and the study needs {wanted}. "
            "Give a folder with more, or lower --images or --golden."
        )
    return [paths[n] for n in rng.permutation(len(paths))]


def _write(out: Path, key_path: Path, key: Key, files: Mapping[str, bytes], seconds: float) -> None:
    sets = [[label for label, task in key.tasks.items() if task.set == n + 1] for n in range(len(key.methods))]
    template = Environment(loader=PackageLoader("gpa.study", ""), autoescape=True).get_template("page.html")
    rows = [["set", "task", "image"], *([task.set, label, f"images/{label}.jpg"] for label, task in key.tasks.items())]
    contents = {f"images/{label}.jpg": files[label] for label in key.tasks}
    contents["tasks.csv"] = as_csv(rows).encode()  # type: ignore[arg-type]
    contents["index.html"] = template.render(study={"id": key.study, "sets": sets, "seconds": seconds}).encode()
    try:
        with writing(out):
            (out / "images").mkdir(parents=True)
            for name, content in contents.items():
                (out / name).write_bytes(content)
                os.utime(out / name, (_FILE_TIME, _FILE_TIME))
        write_text(key_path, key.as_json())
    except UserError:
        shutil.rmtree(out, ignore_errors=True)  # it was empty, and is of no use without its key
        raise
