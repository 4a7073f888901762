"""The two things that can be scored: a trained model, and a folder of any method's saved outputs."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from PIL import Image

from gpa.data.images import read_size
from gpa.data.photos import Pair, Photo
from gpa.errors import UserError
from gpa.evaluation.naming import find_outputs
from gpa.evaluation.outputs import Outputs, draw, generate, output_name
from gpa.evaluation.protocols import Framed
from gpa.evaluation.results import GENERATED_NAME, stored_scores
from gpa.evaluation.saved_outputs import AmbiguousOutputs, SavedOutputs
from gpa.evaluation.scores import MODEL_ROW
from gpa.evaluation.selection import Selection
from gpa.evaluation.settings import EvaluateSettings
from gpa.evaluation.tasks import wrong_sources
from gpa.hub import hub_model
from gpa.marking import save_generated
from gpa.models.model_file import find_model, load_model, trained_on, weights_checksum

_log = logging.getLogger(__name__)


class TrainedModel:
    """`about` is what metrics.json records of it, and `notes` what the user should know about its outputs."""

    def __init__(self, checkpoint: Path, settings: EvaluateSettings, device: torch.device) -> None:
        self.path = find_model(checkpoint)
        generator, step = load_model(self.path, allow=settings.allow)
        self.generator, self._batch_size = generator.to(device), settings.batch_size
        self.size, self.notes = generator.architecture.size, set[str]()
        self.about: dict[str, Any] = {"model": self.path.name, "step": step, "weights": weights_checksum(self.path)}
        self.out = settings.out or _default_out(checkpoint, self.path)

    def trained_on(self, photos: Sequence[Photo]) -> list[bool | None]:
        """For each photo, whether the model was trained on it, or None if its file cannot tell."""
        return trained_on(self.path, photos)

    def outputs(self, selection: Selection, results: Path) -> Outputs:
        """The outputs, which are also saved in `results`, with the wrong-source control and a guide's bare warp."""
        pairs = selection.pairs
        rows = {MODEL_ROW: pairs, "wrong_source": wrong_sources(pairs)}
        rows["warp_alone"] = pairs if self.generator.architecture.guide else []
        if not rows["wrong_source"]:
            self.notes.add("there is no wrong-source control, since the pairs show only one outfit")

        def stream(places: range) -> Iterator[dict[str, Framed]]:
            streams = {
                row: draw(self.generator, [given[n] for n in places], self._batch_size, row == "warp_alone")
                for row, given in rows.items()
                if given
            }
            for pair in (pairs[n] for n in places):
                outputs = {row: next(drawn) for row, drawn in streams.items()}
                image = outputs[MODEL_ROW].as_file(pair.target.size, pair.target.framing)
                save_generated(results / GENERATED_NAME / output_name(pair), image)
                yield outputs

        return Outputs(pairs, stream)

    def examples(self, pairs: Sequence[Pair], places: Sequence[int]) -> list[Image.Image]:
        """The outputs at these places of the pairs, each in the frame and size of the target's file."""
        return list(generate(self.generator, [pairs[n] for n in places], self._batch_size))

    def files(self, pairs: Sequence[Pair], places: Sequence[int]) -> list[str]:
        """The files of the outputs at these places of the pairs, relative to the outputs' folder."""
        return [output_name(pairs[n]) for n in places]


def run_of(model: Path) -> Path:
    """The folder of a model file, or for a checkpoint that of its run."""
    folder = model.absolute().parent
    return folder.parent if folder.name == "checkpoints" else model.parent


def _default_out(checkpoint: Path, model: Path) -> Path:
    """The model's folder, unless that is the hub's cache or has a card: results hold photos, and those are shared."""
    if shared := hub_model(checkpoint):
        return Path("runs", shared.repository.replace("/", "-"))
    folder = run_of(model)
    is_card = (folder / "README.md").exists() and not (folder / "log.jsonl").exists()
    return Path("runs", f"{folder.resolve().name}-scores") if is_card else folder


class SavedFolder:
    """It offers what `TrainedModel` does. `size` is that at which to draw the built-in figures."""

    def __init__(self, folder: Path, settings: EvaluateSettings) -> None:
        self._folder, self._settings, whole = folder, settings, folder.resolve()
        protocol = settings.protocol if settings.size == 256 else f"{settings.protocol}-{settings.size}"
        self.out = settings.out or Path("runs", f"{whole.parent.name}-{whole.name}-{protocol}")
        figures = (path for name in ("figure", "scene") for path in folder.glob(f"{name}*.png"))
        self.size = next(map(read_size, figures), (256, 256))

    @property
    def about(self) -> dict[str, Any]:
        reading = {"naming": self._naming, "panels": self._settings.panels, "output_bars": self._reader.bars}
        return {"generated": str(self._folder.resolve()), "weights": None, **reading}

    def trained_on(self, photos: Sequence[Photo]) -> list[bool | None]:
        """Saved outputs cannot tell, but those that an evaluation of ours drew from training photos stay marked."""
        folder = self._folder.resolve()
        overlap = stored_scores(folder.parent).get("overlap", {}) if folder.name == GENERATED_NAME else {}
        return [True if overlap.get("status") == "allowed" else None] * len(photos)

    def outputs(self, selection: Selection, results: Path) -> Outputs:
        pairs, settings = selection.pairs, self._settings
        self._naming, self._paths = find_outputs(self._folder, pairs, settings.naming, selection.numbers)
        truths = {paths[0]: pair.target for paths, pair in zip(self._paths, pairs, strict=True) if paths}
        self._reader = SavedOutputs(list(truths), settings.panels, settings.output_bars, list(truths.values()))
        self.notes = self._reader.notes
        _log.info("Outputs: named %s.", self._naming)

        def stream(places: range) -> Iterator[dict[str, Framed] | UserError]:
            for place in places:
                try:
                    yield {MODEL_ROW: self._read(pairs[place], place)}
                except AmbiguousOutputs:
                    raise
                except UserError as error:
                    yield error

        return Outputs(pairs, stream)

    def examples(self, pairs: Sequence[Pair], places: Sequence[int]) -> list[Image.Image]:
        return [self._read(pairs[n], n).as_file(pairs[n].target.size, pairs[n].target.framing) for n in places]

    def files(self, pairs: Sequence[Pair], places: Sequence[int]) -> list[str]:
        return [self._paths[n][0].relative_to(self._folder).as_posix() for n in places]

    def _read(self, pair: Pair, place: int) -> Framed:
        paths = self._paths[place]
        if len(paths) != 1:
            raise UserError(
                f"{paths[0]} and {paths[1]} could both be meant. Remove one." if paths else "it has no file."
            )
        return self._reader.framed(paths[0], pair.target.size, pair.target.framing)


Method = TrainedModel | SavedFolder
