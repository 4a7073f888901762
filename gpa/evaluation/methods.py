"""The two things that can be scored: a trained model, and a folder of any method's saved outputs."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from PIL import Image

from gpa.data.canvas import Size
from gpa.data.images import read_size
from gpa.data.photos import Pair
from gpa.downloads import MissingWeights
from gpa.errors import UserError
from gpa.evaluation.loss_metric import LossMetric
from gpa.evaluation.naming import find_outputs
from gpa.evaluation.outputs import draw, generate, output_name
from gpa.evaluation.protocols import Framed
from gpa.evaluation.saved_outputs import SavedOutputs
from gpa.evaluation.scores import MODEL_ROW, Scores
from gpa.evaluation.scoring import Outputs
from gpa.evaluation.selection import Selection
from gpa.evaluation.settings import EvaluateSettings
from gpa.evaluation.tasks import wrong_sources
from gpa.hub import hub_model
from gpa.marking import save_generated
from gpa.models.model_file import find_model, load_model
from gpa.processes.team import Team

GENERATED_NAME = "generated"
AddLoss = Callable[[Scores, Sequence[Pair], Team], None]
_log = logging.getLogger(__name__)


class Method(ABC):
    """A source of outputs. `notes` gathers what the user should know about them."""

    out: Path
    notes: set[str]
    tile_height = 256  # of its pictures in samples.png

    @property
    @abstractmethod
    def size(self) -> Size:
        """The size at which to draw the built-in figures."""

    @property
    @abstractmethod
    def about(self) -> dict[str, Any]:
        """What metrics.json records of the method."""

    @abstractmethod
    def outputs(self, pairs: Sequence[Pair], *, numbers: Sequence[int] | None = None) -> Outputs:
        """The outputs for these pairs, which have these `numbers` in the dataset's list."""

    @abstractmethod
    def examples(self, pairs: Sequence[Pair], places: Sequence[int]) -> list[Image.Image]:
        """The outputs at these places of the pairs, each in the frame and size of the target's file."""

    @abstractmethod
    def files(self, pairs: Sequence[Pair], places: Sequence[int]) -> list[str]:
        """The files of the outputs at these places of the pairs, relative to the outputs' folder."""

    def outputs_for_sets(self, selection: Selection) -> tuple[Sequence[Pair], Outputs] | None:
        """Other pairs and their outputs, if the metrics on sets should not see those of the selection."""
        return None

    def loss_metric(self, unavailable: dict[str, str]) -> AddLoss | None:
        """What adds `test_loss` to the scores; or None, with the reason put into `unavailable`."""
        unavailable["test_loss"] = "It is taken on a model's own canvas, so it needs checkpoint=."
        return None


def open_method(settings: EvaluateSettings, device: torch.device) -> Method:
    """The model or the folder that the options name."""
    if settings.checkpoint:
        return TrainedModel(settings.checkpoint, settings, device)
    return SavedFolder(settings.generated or Path(), settings)


class TrainedModel(Method):
    def __init__(self, checkpoint: Path, settings: EvaluateSettings, device: torch.device) -> None:
        self._path = find_model(checkpoint)
        generator, self._step = load_model(self._path, allow=settings.allow)
        self.generator, self.batch_size = generator.to(device), settings.batch_size
        self._settings, self._device, self.tile_height, self.notes = settings, device, self.size[1], set()
        shared = hub_model(checkpoint)  # its folder is the hub's cache
        self.out = settings.out or (Path("runs", shared.repository.replace("/", "-")) if shared else self._path.parent)

    @property
    def size(self) -> Size:
        return self.generator.architecture.size

    @property
    def about(self) -> dict[str, Any]:
        return {"model": self._path.name, "step": self._step}

    def outputs(self, pairs: Sequence[Pair], keep: bool = True, *, numbers: Sequence[int] | None = None) -> Outputs:
        """With `keep`, the outputs are saved, and come with the wrong-source control and a guide's bare warp."""
        rows = {MODEL_ROW: pairs, "wrong_source": wrong_sources(pairs) if keep else []}
        rows["warp_alone"] = pairs if keep and self.generator.architecture.guide else []
        if keep and not rows["wrong_source"]:
            self.notes.add("there is no wrong-source control, since the pairs show only one outfit")

        def stream(places: range) -> Iterator[dict[str, Framed]]:
            streams = {
                row: draw(self.generator, [given[n] for n in places], self.batch_size, row == "warp_alone")
                for row, given in rows.items()
                if given
            }
            for pair in (pairs[n] for n in places):
                outputs = {row: next(drawn) for row, drawn in streams.items()}
                if keep:
                    image = outputs[MODEL_ROW].as_file(pair.target.size, pair.target.framing)
                    save_generated(self.out / GENERATED_NAME / output_name(pair), image)
                yield outputs

        return stream

    def examples(self, pairs: Sequence[Pair], places: Sequence[int]) -> list[Image.Image]:
        return list(generate(self.generator, [pairs[n] for n in places], self.batch_size))

    def files(self, pairs: Sequence[Pair], places: Sequence[int]) -> list[str]:
        return [output_name(pairs[n]) for n in places]

    def outputs_for_sets(self, selection: Selection) -> tuple[Sequence[Pair], Outputs] | None:
        """The affine task's outputs are distorted on purpose, so its sets are drawn in other photos' poses."""
        if selection.task != "affine":
            return None
        return (posed := selection.in_borrowed_poses()), self.outputs(posed, keep=False)

    def loss_metric(self, unavailable: dict[str, str]) -> AddLoss | None:
        kind = "vgg" if self._settings.loss == "auto" else self._settings.loss
        try:
            metric = LossMetric(kind, self._settings.weights.loss, "weights.loss", self._device)
        except MissingWeights as error:
            unavailable["test_loss"] = f"{error} Or choose another distance, such as loss=pyramid."
            return None
        return partial(metric.add_to, self.generator, self.batch_size)


class SavedFolder(Method):
    def __init__(self, folder: Path, settings: EvaluateSettings) -> None:
        self._folder, self._settings, whole = folder, settings, folder.resolve()
        protocol = settings.protocol if settings.size == 256 else f"{settings.protocol}-{settings.size}"
        self.out = settings.out or Path("runs", f"{whole.parent.name}-{whole.name}-{protocol}")
        self._naming, self._reader, self.notes = settings.naming, SavedOutputs([]), set()

    @property
    def size(self) -> Size:
        files = (path for name in ("figure", "scene") for path in self._folder.glob(f"{name}*.png"))
        return next((read_size(path) for path in files), (256, 256))

    @property
    def about(self) -> dict[str, Any]:
        reading = {"naming": self._naming, "panels": self._settings.panels, "output_bars": self._settings.output_bars}
        return {"generated": str(self._folder.resolve()), **reading}

    def outputs(self, pairs: Sequence[Pair], *, numbers: Sequence[int] | None = None) -> Outputs:
        settings = self._settings
        self._naming, self._paths = find_outputs(self._folder, pairs, settings.naming, numbers)
        self._reader = SavedOutputs([paths[0] for paths in self._paths if paths], settings.panels, settings.output_bars)
        self.notes = self._reader.notes
        _log.info("Outputs: named %s.", self._naming)

        def stream(places: range) -> Iterator[dict[str, Framed] | UserError]:
            for place in places:
                try:
                    yield {MODEL_ROW: self._read(pairs[place], place)}
                except UserError as error:
                    yield error

        return stream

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
