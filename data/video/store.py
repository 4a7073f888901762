"""A video dataset on disk: one index, and one file for each clip with its frames as JPEG and its poses."""

import io
import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from PIL import Image
from pydantic import Field, PositiveInt

from gpa.data.canvas import Size
from gpa.data.files import read_versioned
from gpa.data.photos import Photo
from gpa.data.poses.pose import Pose
from gpa.data.video.decoding import MAX_FRAMES
from gpa.errors import UserError, first_line
from gpa.formats import Format
from gpa.options import validate
from gpa.output_folder import OutputFolder

INDEX_NAME, INDEX_VERSION = "gpa-video.json", 2  # 2 added the clips' sources
CLIPS_NAME, KIND = "clips", "dataset"
CLIP = Format("clip", version=1)


@dataclass(frozen=True, slots=True)
class Clip:
    name: Annotated[str, Field(pattern=r"^[\w-]+$")]
    outfit: str  # what no two splits share: the person, or the video
    split: Literal["train", "test"]
    frames: Annotated[int, Field(ge=2, le=MAX_FRAMES)]
    source: str | None = None  # its video's path from the dataset's folder


@dataclass(frozen=True)
class Index:
    size: tuple[PositiveInt, PositiveInt]  # width, height
    complete: bool
    clips: list[Clip]


def read_index(root: Path) -> Index:
    path = root / INDEX_NAME
    stored = read_versioned(path, INDEX_VERSION, "the index of imported videos")
    try:
        return validate(Index, stored)
    except UserError as error:
        raise UserError(
            f"{path}: it is damaged ({first_line(error)}). Delete it, and import the videos again."
        ) from error


def write_index(root: Path, index: Index) -> None:
    OutputFolder(root, KIND).write(root / INDEX_NAME, json.dumps({"format_version": INDEX_VERSION, **asdict(index)}))


def clip_path(root: Path, name: str) -> Path:
    return root / CLIPS_NAME / f"{name}.safetensors"


def stored_clips(root: Path) -> set[str]:
    folder = root / CLIPS_NAME
    return {name.removesuffix(".safetensors") for name in os.listdir(folder)} if folder.is_dir() else set()  # noqa: PTH208


def save_clip(path: Path, jpegs: list[bytes], poses: np.ndarray, numbers: list[int], about: dict[str, Any]) -> None:
    """Write a clip's file. `numbers` are the frames' places in the video."""
    tensors = {
        "jpegs": torch.frombuffer(bytearray().join(jpegs), dtype=torch.uint8),
        "offsets": torch.tensor([0, *map(len, jpegs)]).cumsum(0),
        "poses": torch.tensor(poses),
        "numbers": torch.tensor(numbers),
    }
    CLIP.save(path, tensors, about)


class Frame(Photo):
    """A photo that is one frame of a clip. Its `path` is the clip's file."""

    def __init__(self, path: Path, outfit: str, index: int, size: Size) -> None:
        super().__init__(path, outfit)
        self.index, self.size = index, size

    @property
    def pose(self) -> Pose:
        with CLIP.opened(self.path) as (file, _):
            return file.get_slice("poses")[self.index].numpy().copy()

    @property
    def stem(self) -> str:
        return f"{self.path.stem}_{self.index:06}"

    def image(self, shrink: int = 1) -> Image.Image:
        with CLIP.opened(self.path) as (file, _):
            start, end = file.get_slice("offsets")[self.index : self.index + 2].tolist()
            image = Image.open(io.BytesIO(file.get_slice("jpegs")[start:end].numpy().tobytes()), formats=["JPEG"])
            if image.size != self.size:
                raise ValueError("its frames have another size than the index")
            image.draft(None, (max(1, self.size[0] // shrink), max(1, self.size[1] // shrink)))
            return image.convert("RGB")


class Frames(Sequence):
    """A clip's frames. Nothing is read until one is used."""

    def __init__(self, root: Path, clip: Clip, size: Size) -> None:
        self._root, self._clip, self._size = root, clip, size

    def __len__(self) -> int:
        return self._clip.frames

    def __getitem__(self, index: Any) -> Any:
        return Frame(clip_path(self._root, self._clip.name), self._clip.outfit, range(len(self))[index], self._size)
