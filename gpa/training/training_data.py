"""A run's data: the examples to train on, and the outfits held out of them to validate."""

import hashlib
import logging
import os
from collections.abc import Generator, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from gpa.data.batches import BadFile, Batch, PairStream
from gpa.data.check import with_channels
from gpa.data.dataset_framing import DatasetFraming
from gpa.data.figures import BUILT_IN
from gpa.data.fingerprints import recognise, representatives
from gpa.data.maps import MapSet
from gpa.data.photos import Pair, Photo
from gpa.data.sampling import spread
from gpa.data.splits import Split, Unpaired
from gpa.errors import UserError
from gpa.evaluation.pictures import SHOWN
from gpa.evaluation.tasks import Task, more_sources, task_pairs
from gpa.processes.team import Team
from gpa.training.checkpoints import DataMark, Progress
from gpa.training.run_folder import read_config
from gpa.training.settings import TrainSettings
from gpa.training.step import Trainer

_READ_FOR_DIGEST, _SOUGHT_ON_RESUMING = 1000, 100  # photos
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingData:
    whole: Split
    examples: Split
    task: Task
    validation: Sequence[Pair]
    shown: Sequence[Pair]
    framing: DatasetFraming | None
    photos: Sequence[Photo]  # those that stand for the examples in the run's record
    held_outfits: tuple[str, ...]
    mark: DataMark
    maps: MapSet

    def stream(self, trainer: Trainer) -> PairStream:
        """This process's part of each batch."""
        settings, options = trainer.settings, trainer.settings.trainer
        draws = settings.seed, settings.loss.affine_noise, options.mirror
        examples = options.sources, options.neighbour_share, options.affine_share
        part = trainer.team.share(options.batch_size)
        return PairStream(self.examples, settings.model.size, options.batch_size, *draws, part, *examples, self.maps)

    def batches(self, trainer: Trainer, first_step: int) -> Generator[tuple[Batch, list[BadFile]], None, None]:
        """The batches from `first_step` on, on the trainer's device. Close the generator to end its workers."""
        options = trainer.settings.trainer
        if (workers := options.workers) == "auto":
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            workers = 0 if trainer.device.type == "cpu" else max(1, min(8, cores // options.devices))
        return self.stream(trainer).batches(first_step, workers, trainer.device)

    def pin_split(self, settings: TrainSettings) -> TrainSettings:
        """The settings with the validation and test outfits named, so that they stay when data is added.

        The model also learns here how many channels its conditions have. It is shared, so it keeps no folder.
        """
        model = replace(settings.model, maps={x: replace(self.maps[x], folder="") for x in settings.model.conditions})
        validation = replace(settings.validation, outfits=self.held_outfits)
        return replace(settings, data=settings.data.pinned(), model=model, validation=validation)

    def check_against(self, progress: Progress, folder: Path) -> None:
        """A run goes on with a dataset that has moved, or has changed where it lies, but not with another one."""
        now, before, record = self.mark, progress.data, progress.record
        if now.content == before.content:
            return
        same_outfits = (before.examples, before.digest) == (now.examples, now.digest)
        roots = before.root, (read_config(folder) or {}).get("data", {}).get("root")  # the second may be newer
        same_place = now.root in roots or (same_outfits and now.root not in BUILT_IN)
        familiar = not record or any(recognise(spread(self.photos, _SOUGHT_ON_RESUMING), record.fingerprints))
        if not (same_place and familiar):
            raise UserError(
                f"data.root={now.root} is other data than the {before.examples:,} examples in {before.root} that the "
                "run began on. Give those to resume, or fine-tune in another run_dir with init_from=."
            )
        if record or not same_outfits:
            _log.warning("warning: the data has changed. The run goes on with its %d examples.", now.examples)


def open_training_data(settings: TrainSettings, resuming: bool, team: Team) -> TrainingData:
    options, held, model = settings.trainer, settings.validation, settings.model
    paired, bad_share = not options.unpaired, options.max_bad_share * resuming
    whole = settings.data.open("train", model.size, paired, bad_share, model.height)
    training, held_out = held.divide(whole, paired)
    examples = training if paired else Unpaired(training)
    task: Task = "pairs" if paired else "affine"

    def pairs_of(split: Split, most: int) -> Sequence[Pair]:
        return more_sources(split, spread(task_pairs(split, task), most), options.sources)

    validation, photos = pairs_of(held_out, held.max_pairs), representatives(training)
    root, maps = settings.data.anchored().name, with_channels(settings.data.anchored().maps, whole)
    content = root if root in BUILT_IN and not maps else _content_digest(photos, maps)
    content = digest_of([str(examples.examples), content])
    mark = DataMark(root=root, examples=examples.examples, digest=digest_of(sorted(training.outfits)), content=content)
    if len({(other.examples, other.digest) for other in team.gather(mark)}) > 1:
        raise UserError(f"data.root={settings.data.name} differs between the machines. Copy the same data to each.")
    shown = spread(validation, SHOWN) or pairs_of(training, SHOWN)
    framing, held_outfits = DatasetFraming.of(training.photos, model.size), tuple(sorted(held_out.outfits))
    return TrainingData(whole, examples, task, validation, shown, framing, photos, held_outfits, mark, maps)


def digest_of(lines: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(lines).encode(errors="surrogatepass")).hexdigest()[:16]


def _content_digest(photos: Sequence[Photo], maps: MapSet) -> str:
    """A digest of every file's length, and of some photos' bytes, poses and maps. Names and place do not count."""
    digest = hashlib.sha256()
    for path in dict.fromkeys(photo.path for photo in photos):
        with suppress(OSError):
            digest.update(path.stat().st_size.to_bytes(8))
    for photo in spread(photos, _READ_FOR_DIGEST):
        with suppress(UserError):
            digest.update(photo.content() + photo.pose.tobytes())
            digest.update(b"".join(photo.map(maps[name]).pixels.transpose(2, 0, 1).tobytes() for name in sorted(maps)))
    return digest.hexdigest()
