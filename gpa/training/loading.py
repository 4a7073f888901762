"""The batches of one process of a run."""

import os
from collections.abc import Generator

from gpa.data.batches import BadFile, Batch, PairStream
from gpa.training.step import Trainer
from gpa.training.training_data import TrainingData


def pair_stream(trainer: Trainer, data: TrainingData) -> PairStream:
    settings, options = trainer.settings, trainer.settings.trainer
    draws, part = (settings.seed, settings.loss.affine_noise, options.mirror), trainer.team.share(options.batch_size)
    return PairStream(data.examples, settings.model.size, options.batch_size, *draws, part, options.sources)


def load_batches(
    trainer: Trainer, data: TrainingData, first_step: int
) -> Generator[tuple[Batch, list[BadFile]], None, None]:
    """The batches from `first_step` on, on the trainer's device. Close the generator to end its workers."""
    options = trainer.settings.trainer
    if (workers := options.workers) == "auto":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        workers = 0 if trainer.device.type == "cpu" else max(1, min(8, cores // options.devices))
    return pair_stream(trainer, data).batches(first_step, workers, trainer.device)
