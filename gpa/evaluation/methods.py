"""The two things that can be scored: a trained model, and a folder of any method's saved outputs."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from PIL import Image

from gpa.data.canvas import Size
from gpa.data.images import read_size
from gpa.data.photos import Pair
from gpa.errors import UserError
from gpa.evaluation.naming import find_outputs
from gpa.evaluation.outputs import generate, output_name
from gpa.evaluation.saved_outputs import SavedOutputs
from gpa.evaluation.scores import MODEL_ROW
from gpa.evaluation.scoring import Outputs
from gpa.evaluation.settings import EvaluateSettings
from gpa.evaluation.tasks import wrong_sources
from gpa.marking import save_generated
from gpa.models.model_file import find_model, load_model

_log = logging.getLogger(__name__)


class TrainedModel:
    def __init__(self, checkpoint: Path, settings: EvaluateSettings, device: torch.device) -> None:
        path = find_model(checkpoint)
        generator, step = load_model(path)
        self.generator, self.batch_size = generator.to(device), settings.batch_size
        self.out, self.size = settings.out or path.parent, generator.architecture.size
        self.about: dict[str, Any] = {"model": path.name, "step": step}
        self.notes: set[str] = set()

    def outputs(self, pairs: Sequence[Pair], keep: bool = True) -> Outputs:
        """With `keep`, they are saved and come with the wrong-source control."""
        rows = {MODEL_ROW: pairs, "wrong_source": wrong_sources(pairs) if keep else []}
        rows["warp_alone"] = pairs if keep and self.generator.architecture.guide else []
        if keep and not rows["wrong_source"]:
            self.notes.add("there is no wrong-source control, since the test split has only one outfit")

        def draw(places: range) -> Iterator[dict[str, Image.Image]]:
            streams = {
                row: generate(self.generator, [given[n] for n in places], self.batch_size, row == "warp_alone")
                for row, given in rows.items()
                if given
            }
            for place in places:
                images = {row: next(stream) for row, stream in streams.items()}
                if keep:
                    save_generated(self.out / "generated" / output_name(pairs[place]), images[MODEL_ROW])
                yield images

        return draw

    def examples(self, pairs: Sequence[Pair], places: Sequence[int]) -> list[Image.Image]:
        return list(generate(self.generator, [pairs[n] for n in places], self.batch_size))


class SavedFolder:
    def __init__(self, folder: Path, settings: EvaluateSettings) -> None:
        self._folder, self._settings, whole = folder, settings, folder.resolve()
        self.out = settings.out or Path("runs", f"{whole.parent.name}-{whole.name}-{settings.protocol}")
        self.about: dict[str, Any] = {"generated": str(whole)}
        self.notes: set[str] = set()

    @property
    def size(self) -> Size:
        """For the built-in figures, which are drawn at the outputs' size."""
        files = self._folder.glob("figure*.png")
        return next((read_size(path) for path in files), (256, 256))

    def outputs(self, pairs: Sequence[Pair]) -> Outputs:
        naming, self._paths = find_outputs(self._folder, pairs, self._settings.naming)
        self._reader = SavedOutputs([paths[0] for paths in self._paths if paths], self._settings.panels)
        self.about["naming"], self.notes = naming, self._reader.notes
        _log.info("Outputs: named %s.", naming)

        def read(places: range) -> Iterator[dict[str, Image.Image] | UserError]:
            for place in places:
                try:
                    yield {MODEL_ROW: self._read(pairs[place], place)}
                except UserError as error:
                    yield error

        return read

    def examples(self, pairs: Sequence[Pair], places: Sequence[int]) -> list[Image.Image]:
        return [self._read(pairs[n], n) for n in places]

    def _read(self, pair: Pair, place: int) -> Image.Image:
        paths = self._paths[place]
        if len(paths) != 1:
            raise UserError(
                f"{paths[0]} and {paths[1]} could both be meant. Remove one." if paths else "it has no file."
            )
        return self._reader.read(paths[0], pair.target.size, pair.target.framing)
