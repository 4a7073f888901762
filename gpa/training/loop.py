"""The training loop."""

import json
import logging
import os
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from gpa.data.batches import PairStream
from gpa.data.photos import Pair
from gpa.data.splits import Unpaired, hold_out, spread
from gpa.devices import choose_device
from gpa.evaluation.metrics import Weights, make_metrics
from gpa.evaluation.outputs import generate
from gpa.evaluation.pictures import sample_grid
from gpa.evaluation.protocols import PROTOCOLS
from gpa.evaluation.scoring import METRICS_NAME, score
from gpa.evaluation.tasks import Task, task_pairs
from gpa.models.model_file import BEST_NAME, MODEL_NAME, best_score, save_model
from gpa.storage import write_text
from gpa.training.checkpoints import Progress, resume, save_checkpoint
from gpa.training.journal import Journal
from gpa.training.run_folder import CHECKPOINTS_NAME, claimed
from gpa.training.settings import TrainerSettings, TrainSettings
from gpa.training.step import Trainer

_log = logging.getLogger(__name__)


def train(settings: TrainSettings) -> None:
    """Train until the budget is spent, from the last checkpoint in `run_dir` if there is one."""
    options, size, held = settings.trainer, settings.model.size, settings.validation
    device = choose_device(options.device)
    data = settings.data.open("train", size, needs_pairs=not options.unpaired)
    training, held_out = hold_out(data, held.share, held.max_outfits)
    if not options.unpaired and not training.examples:
        training, held_out = data, data.only(())  # its only pairs happened to be held out
    task: Task = "affine" if options.unpaired else "pairs"
    validation = spread(task_pairs(held_out, task), held.max_pairs)
    shown = spread(validation or task_pairs(training, task), 8)
    examples = Unpaired(training) if options.unpaired else training
    stream = PairStream(examples, size, options.batch_size, settings.seed, settings.loss.affine_noise, options.mirror)
    workers = (
        (0 if device.type == "cpu" else min(8, os.cpu_count() or 1)) if options.workers == "auto" else options.workers
    )
    trainer = Trainer(settings, device)

    with claimed(settings) as folder:
        parameters = sum(x.numel() for x in trainer.generator.parameters())
        _log.info(
            "Training %.1f M parameters on %d examples (and %d to validate), on %s in %s, into %s",
            *(
                parameters / 1e6,
                examples.examples,
                len(validation),
                device,
                str(trainer.dtype).removeprefix("torch."),
                folder,
            ),
        )
        progress = resume(folder / CHECKPOINTS_NAME, trainer)
        batches = stream.batches(progress.step, workers, device)
        with closing(Journal(folder, options, progress)) as journal:
            while not _spent(options, progress):
                start = time.perf_counter()
                losses = trainer.step(next(batches), progress.step)
                progress.step += 1
                progress.seconds += time.perf_counter() - start
                journal.add(losses)

                saving = progress.step % options.save_every == 0 or _spent(options, progress)
                if saving or progress.step % options.log_every == 0:
                    journal.write_line()
                if saving:
                    save_checkpoint(folder / CHECKPOINTS_NAME, trainer, progress, options.keep_checkpoints)
                    _review(folder, trainer, progress, journal, validation, shown)
        _log.info("Finished at step %d. The model is %s", progress.step, folder / MODEL_NAME)


def _spent(options: TrainerSettings, progress: Progress) -> bool:
    out_of_steps = options.max_steps is not None and progress.step >= options.max_steps
    return out_of_steps or (options.max_hours is not None and progress.seconds >= options.max_hours * 3600)


def _review(
    folder: Path, trainer: Trainer, progress: Progress, journal: Journal, validation: Sequence[Pair], shown: list[Pair]
) -> None:
    """Save the averaged model, draw its samples, and keep it as the best if it has the lowest validation `l1`."""
    model, batch_size, protocol = trainer.average, trainer.settings.trainer.batch_size, PROTOCOLS["patn"]
    grid = sample_grid(shown, generate(model, shown, batch_size), model.architecture.height)
    save_model(folder / MODEL_NAME, model, progress.step)
    results: dict[str, float] = {}
    if validation:
        metrics, _ = make_metrics(["ssim", "l1"], protocol, Weights(), trainer.device)
        scores = score(validation, generate(model, validation, batch_size), protocol, metrics)
        task = "affine" if trainer.settings.trainer.unpaired else "pairs"
        report = replace(scores, task=task).as_json(model=MODEL_NAME, step=progress.step, split="validation")
        write_text(folder / METRICS_NAME, json.dumps(report, indent=2))
        results = dict(scores.rows["model"])
        if results["l1"] < best_score(folder / BEST_NAME):
            save_model(folder / BEST_NAME, model, progress.step, validation_l1=results["l1"])
    journal.write_review(grid, results)
