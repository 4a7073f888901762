"""Writes a study: blinded images, a CSV of tasks and a static page for participants, and the key to them."""

import io
import json
import logging
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import chain, cycle, islice
from pathlib import Path
from typing import Literal

import numpy as np
from jinja2 import Environment, PackageLoader
from PIL import Image, ImageOps

from gpa.data.canvas import AS_IT_IS, DEEPFASHION, DEEPFASHION_WITH_BARS, Framing, Size
from gpa.data.files import list_files
from gpa.data.images import is_image_name, read_image, read_size
from gpa.data.poses.frames import glance_at
from gpa.errors import UserError
from gpa.evaluation.saved_outputs import SavedOutputs
from gpa.marking import NOTICE
from gpa.output_folder import OutputFolder, refuse_card_folder, sha256
from gpa.plain_text import as_csv
from gpa.storage import write_text, writing

KEY_VERSION = 1
Answer = Literal["real", "generated"]
_OUTPUT_NAME = re.compile(r"(?<!-warped)_vis$")
_log = logging.getLogger(__name__)
_MAX_HEIGHT = 1024
_FILE_TIME = 946684800  # the order of writing would otherwise show in the files' dates
_QUALITY = 90
_TILES, _SAMPLED = 5, 48
_SAME_SHAPE = 1.05


@dataclass(frozen=True)
class Design:
    """The sizes of a study. `gpa study make --help` describes each."""

    images: int
    golden: int
    seconds: float
    seed: int


@dataclass(frozen=True)
class Task:
    set: int  # from 1; each method has its own
    truth: Answer
    golden: bool
    file: str


@dataclass(frozen=True)
class Key:
    """What each blinded image really is. It never goes into the participants' folder."""

    study: str
    methods: list[str]
    tasks: dict[str, Task]


class Frame:
    """The size and framing of the real images, which every image is brought into."""

    def __init__(self, real: Sequence[Path]) -> None:
        glances = [glance_at(path) for path in real[:_SAMPLED]]
        self.size: Size = sorted(glance.size for glance in glances)[len(glances) // 2]
        aspect, edges = self.size[0] / self.size[1], np.mean([x.edges and not x.side_content for x in glances])
        self.framing: Framing = DEEPFASHION if abs(aspect - 176 / 256) < 0.02 else AS_IT_IS
        if aspect == 1 and edges > 0.5:
            self.framing = DEEPFASHION_WITH_BARS
        aspects = [width / height for width, height in map(read_size, real[:500])]
        self._narrowest, self._widest = min(aspects) / _SAME_SHAPE, max(aspects) * _SAME_SHAPE
        self._mean = self._mean_picture(map(self.real, real[:_SAMPLED]))

    def reader(self, outputs: Sequence[Path]) -> SavedOutputs:
        """Reads square outputs as stretched or as between bars, whichever makes their mean more like the real ones'."""

        def distance(reader: SavedOutputs) -> float:
            mean = self._mean_picture(self.generated(path, reader) for path in outputs[:_SAMPLED])
            return np.abs(mean - self._mean).mean()

        return min((SavedOutputs(outputs, bars=bars) for bars in (False, True)), key=distance)

    def _mean_picture(self, images: Iterable[Image.Image]) -> np.ndarray:
        pictures = (image.crop(self.framing.box(image.size)) for image in images)
        return np.mean([np.asarray(picture.resize((32, 32))) for picture in pictures], 0)

    def real(self, path: Path) -> Image.Image:
        return ImageOps.fit(read_image(path), self.size)

    def generated(self, path: Path, reader: SavedOutputs) -> Image.Image:
        """An output with the shape of some real image is cropped like those. A square one is unstretched."""
        if self.framing == AS_IT_IS:
            image = reader.last_panel(path, self.size, self.framing)
            if self._narrowest <= image.width / image.height <= self._widest:
                return ImageOps.fit(image, self.size)
            if image.width != image.height:
                raise UserError(
                    f"{path}: no real image has its shape, so it may be stretched or cropped, which would give it "
                    "away. Save the outputs in the real images' shape."
                )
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
    refuse_card_folder(out)
    OutputFolder(out, "study").check()
    if taken := next(filter(os.path.lexists, chain([key_path], out.glob("*"))), None):
        raise UserError(f"{taken} exists, and answers may depend on it. Choose another -o.")
    rng, fakes = np.random.default_rng(design.seed), design.golden // 2
    wanted = design.images + design.golden - fakes
    reals = _shuffled(real, wanted, "--real", rng)
    names = [list(methods)[n] for n in np.random.default_rng().permutation(len(methods))]
    outputs = {name: _shuffled(methods[name], design.images, f"--method {name}", rng) for name in methods}
    _refuse_outputs_as_real(real, reals, wanted * len(methods), outputs)
    frame = Frame(reals)
    # All are shown at the lowest resolution among them, so that sharpness from resizing gives none away.
    height = min(_MAX_HEIGHT, frame.size[1], *(read_size(paths[0])[1] for paths in outputs.values()))

    tasks, files = {}, {}
    for number, name in enumerate(names, 1):
        first = list(methods).index(name) * wanted
        own, drawn = islice(cycle(reals), first, first + wanted), islice(cycle(outputs[name]), design.images + fakes)
        plan = [(path, Task(number, "real", n >= design.images, str(path))) for n, path in enumerate(own)]
        plan += [(path, Task(number, "generated", n >= design.images, str(path))) for n, path in enumerate(drawn)]
        reader = frame.reader(outputs[name])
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


def _refuse_outputs_as_real(folder: Path, reals: Sequence[Path], shown: int, outputs: Mapping[str, list[Path]]) -> None:
    """Refuse if a real image is named as an output, or one of the first `shown` is marked as one or is a method's."""
    resolved, sizes = {x.resolve() for x in chain(*outputs.values())}, {x.stat().st_size for x in reals[:shown]}
    digests = {sha256(path) for path in resolved if path.stat().st_size in sizes}

    def is_output(path: Path) -> bool:
        return sha256(path) in digests or NOTICE.encode() in path.read_bytes()

    known = (path for path in reals if path.stem.endswith("_vis") or path.resolve() in resolved)
    if found := next(chain(known, filter(is_output, reals[:shown])), None):
        raise UserError(
            f"--real {folder} holds {found}, which is a method's output. Give a folder of real photos only."
        )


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
        write_text(key_path, json.dumps({"format_version": KEY_VERSION, **asdict(key)}, indent=1))
    except UserError:
        shutil.rmtree(out, ignore_errors=True)  # it was empty, and is of no use without its key
        raise
