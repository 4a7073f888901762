"""Writes the folder for participants: blinded images, a CSV of tasks and a static page."""

import logging
import os
import re
import secrets
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader

from gpa.data.files import list_files
from gpa.data.images import is_image_name, read_size
from gpa.errors import UserError
from gpa.evaluation.saved_outputs import SavedOutputs
from gpa.plain_text import as_csv
from gpa.storage import writing
from gpa.study.images import Frame
from gpa.study.key import Key, Task, write_key

_OUTPUT_NAME = re.compile(r"(?<!-warped)_vis$")
_log = logging.getLogger(__name__)
_MAX_HEIGHT = 1024
_FILE_TIME = 946684800  # the order of writing would otherwise show in the files' dates


@dataclass(frozen=True)
class Design:
    """The sizes of a study. `gpa study make --help` describes each."""

    images: int
    golden: int
    seconds: float
    seed: int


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
        write_key(key_path, key)
    except UserError:
        shutil.rmtree(out, ignore_errors=True)  # it was empty, and is of no use without its key
        raise
