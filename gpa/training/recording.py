"""Makes a run's record at each start, and holds a run that repeats a record to it."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

from gpa import __version__
from gpa.data.fingerprints import fingerprint_all
from gpa.errors import UserError
from gpa.models.model_file import describe_model, weights_checksum
from gpa.models.provenance import Origin, Record, Start, source_commit
from gpa.training.checkpoints import Progress
from gpa.training.settings import TrainSettings
from gpa.training.training_data import TrainingData


@dataclass(frozen=True)
class Invocation:
    """How a run was asked for: the options as typed, each config group's choice, and a record that it repeats."""

    command: tuple[str, ...]
    choices: dict[str, str | None] | None
    repeats: Record | None = None


def new_record(invocation: Invocation, settings: TrainSettings, data: TrainingData, origin: Path | None) -> Record:
    """The record of a new run, without its own photos. `origin` is the file whose weights it begins from."""
    start = asdict(_start(invocation, data, step=0))
    record = Record(**start, seed=settings.seed, choices=invocation.choices, init_from=None)
    if origin:
        described = describe_model(origin)
        record = replace(record, init_from=Origin(weights_checksum(origin), described.step), all_photos_known=False)
        if inherited := described.record:
            record = replace(record, photos=inherited.photos, all_photos_known=inherited.all_photos_known)
    if (repeats := invocation.repeats) and (repeats.data, repeats.init_from) != (record.data, record.init_from):
        option = f"data.root={settings.data.root}" if repeats.data != record.data else f"init_from={settings.init_from}"
        raise UserError(
            f"{option} no longer holds what the recorded run began with, so it cannot be repeated. Give a copy of "
            "that, or add record=null to train all the same."
        )
    return record


def continued_record(invocation: Invocation, settings: TrainSettings, data: TrainingData, progress: Progress) -> Record:
    """The record with this start, and with the photos that it trains on."""
    start, record = _start(invocation, data, progress.step), progress.record
    if record is None:  # the run began without one, so its earlier photos are known only if they are these
        known = not settings.init_from and progress.data.digest == data.mark.digest
        record = Record(**asdict(start), seed=settings.seed, choices=None, init_from=None, all_photos_known=known)
    last = (record, *record.resumed)[-1]
    if (last.version, last.commit, last.command, last.data) != (start.version, start.commit, start.command, start.data):
        record = replace(record, resumed=(*record.resumed, start))
    if progress.step == 0 or progress.data.content != data.mark.content:
        record = record.with_photos(fingerprint_all(data.photos))
    return record


def _start(invocation: Invocation, data: TrainingData, step: int) -> Start:
    content = data.mark.content
    return Start(step=step, version=__version__, commit=source_commit(), command=invocation.command, data=content)
