"""The two things that can be scored: a trained model, and a folder of any method's saved outputs."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from gpa.data.images import read_size
from gpa.data.photos import Photo
from gpa.errors import UserError
from gpa.evaluation.outputs import NOTHING, Given, Outputs, model_outputs
from gpa.evaluation.protocols import Framed
from gpa.evaluation.results import GENERATED_NAME, stored_scores
from gpa.evaluation.saved_outputs import AmbiguousOutputs, SavedOutputs, find_outputs
from gpa.evaluation.scores import MODEL_ROW
from gpa.evaluation.selection import Selection
from gpa.evaluation.settings import EvaluateSettings
from gpa.evaluation.tasks import wrong_sources
from gpa.hub import hub_model
from gpa.models.model_file import find_model, load_model, trained_on, weights_checksum
from gpa.output_folder import is_card

_log = logging.getLogger(__name__)


class TrainedModel:
    """`about` is what metrics.json records of it, and `notes` what the user should know about its outputs."""

    def __init__(self, checkpoint: Path, settings: EvaluateSettings, device: torch.device) -> None:
        self.path = find_model(checkpoint)
        generator, step = load_model(self.path, allow=settings.allow)
        self.generator, self._at_once = generator.to(device), settings.batch_size
        self.size, self.notes = generator.architecture.size, set[str]()
        self.about: dict[str, Any] = {"model": self.path.name, "step": step, "weights": weights_checksum(self.path)}
        self.about["canvas"] = self.size[::-1]  # height and width, as the protocol's size
        self.about["seed"], kinds = settings.seed, generator.architecture.maps
        self.maps = {name: replace(kinds[name], folder=x.folder) for name, x in settings.data.conditions(kinds).items()}
        self._given = Given(settings.seed, self.maps)
        self.out, self.trained_on = settings.out or _default_out(checkpoint, self.path), partial(trained_on, self.path)

    def outputs(self, selection: Selection) -> Outputs:
        """The outputs, with the wrong-source control and a guide's bare warp."""
        pairs, wrong = selection.pairs, wrong_sources(selection.pairs)
        if not wrong:
            self.notes.add("there is no wrong-source control, since the pairs show only one outfit")
        warped = pairs if self.generator.architecture.guide else []
        return model_outputs(self.generator, pairs, self._at_once, self._given, wrong_source=wrong, warp_alone=warped)


def run_of(model: Path) -> Path:
    """The folder of a model file, or for a checkpoint that of its run."""
    folder = model.absolute().parent
    return folder.parent if folder.name == "checkpoints" else model.parent


def _default_out(checkpoint: Path, model: Path) -> Path:
    """The model's folder, unless that is the hub's cache or has a card: results hold photos, and those are shared."""
    if shared := hub_model(checkpoint):
        return Path("runs", shared.repository.replace("/", "-"))
    folder = run_of(model)
    return Path("runs", f"{folder.resolve().name}-scores") if is_card(folder) else folder


class SavedFolder:
    """It offers what `TrainedModel` does. `size` is that at which to draw the built-in figures."""

    def __init__(self, settings: EvaluateSettings) -> None:
        folder = settings.generated or Path()
        self._folder, self._settings, self.maps, whole = folder, settings, NOTHING.maps, folder.resolve()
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

    def outputs(self, selection: Selection) -> Outputs:
        pairs, settings = selection.pairs, self._settings
        self._naming, found = find_outputs(self._folder, pairs, settings.naming, selection.numbers)
        truths = {paths[0]: pair.target for paths, pair in zip(found, pairs, strict=True) if paths}
        self._reader = SavedOutputs(list(truths), settings.panels, settings.output_bars, list(truths.values()))
        self.notes = self._reader.notes
        _log.info("Outputs: named %s.", self._naming)

        def read(place: int) -> dict[str, Framed] | UserError:
            paths, target = found[place], pairs[place].target
            if len(paths) > 1:
                return UserError(f"{paths[0]} and {paths[1]} could both be meant. Remove one.")
            if not paths:
                return UserError("it has no file.")
            try:
                return {MODEL_ROW: self._reader.framed(paths[0], target.size, target.framing)}
            except AmbiguousOutputs:
                raise
            except UserError as error:
                return error

        return Outputs(pairs, partial(map, read), lambda n: found[n][0].relative_to(self._folder).as_posix())


Method = TrainedModel | SavedFolder
