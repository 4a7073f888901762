"""The training loop. Every process of a team runs it, and the main one also keeps the run's folder."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

from gpa.data.batches import BadFile, Batch
from gpa.data.figures import SCENES
from gpa.errors import UserError
from gpa.models.model_file import MODEL_NAME, saved_step
from gpa.processes.signals import Stopped, noting_signals
from gpa.processes.team import Team
from gpa.storage import locked
from gpa.training.checkpoints import Progress, resume, save_checkpoint, state_of
from gpa.training.destinations import Destinations
from gpa.training.faults import BadFiles, explained, refuse_divergence, rehearse
from gpa.training.fine_tuning import start_from
from gpa.training.logger import RunLogger
from gpa.training.recording import Invocation, continued_record, new_record
from gpa.training.run_folder import CHECKPOINTS_NAME, check_folder, list_checkpoints, write_config
from gpa.training.settings import TrainSettings
from gpa.training.step import Trainer
from gpa.training.training_data import TrainingData, open_training_data
from gpa.training.validation import Validation, make_scorer, publish, validate_model
from gpa.training.validation_scoring import ValidationScorer

_log = logging.getLogger(__name__)


def train(settings: TrainSettings, invocation: Invocation, team: Team) -> None:
    """Train until the budget is spent, from the last checkpoint in `run_dir` if there is one."""
    with explained(), ExitStack() as stack:
        settings, resuming = agree_on_run(settings, team)
        folder, device = settings.run_dir, team.device(settings.trainer.device)
        data = open_training_data(settings, resuming, team)
        trainer = Trainer(data.pin_split(settings), device, team)
        rehearse(trainer, data)
        scorer, progress, logger = make_scorer(trainer, data), Progress(data.mark), None
        if team.is_main:
            if not resuming:
                progress.record = new_record(invocation, settings, data, start_from(trainer, invocation.repeats))
            stack.enter_context(locked(folder, f"run_dir={folder}"))
            check_folder(settings)  # another process may have used it meanwhile
            progress = resume(folder / CHECKPOINTS_NAME, trainer) or progress
            logger = stack.enter_context(closing(_open_folder(trainer, data, progress, invocation)))
        signals, of_main = stack.enter_context(noting_signals()), team.gather(progress)[0]
        team.broadcast(state_of(trainer).values())
        bad_files = BadFiles(data.whole, settings.trainer.max_bad_share)
        _Run(trainer, data, progress if team.is_main else of_main, scorer, bad_files, signals, logger).until_spent()


def agree_on_run(own: TrainSettings, team: Team) -> tuple[TrainSettings, bool]:
    """The settings of the main process, which alone sees the folder, with this machine's paths; and if they resume."""
    main, resuming = team.gather((own, bool(list_checkpoints(own.run_dir / CHECKPOINTS_NAME))))[0]
    main.check_team(team.size)
    if team.is_main:
        check_folder(main)  # before loading data and networks that may not be meant
    has_own = own.data.root not in (None, SCENES)  # those are the defaults of a command that names no data
    data = replace(main.data, root=own.data.root if has_own else main.data.root)
    perceptual = replace(main.perceptual, weights=own.perceptual.weights or main.perceptual.weights)
    return replace(main, data=data, perceptual=perceptual), resuming


@dataclass
class _Run:
    """A started run. Only the main process has a `logger`, and only it writes."""

    trainer: Trainer
    data: TrainingData
    progress: Progress
    scorer: ValidationScorer
    bad_files: BadFiles
    signals: Sequence[int]  # those that this process has received so far
    logger: RunLogger | None

    def __post_init__(self) -> None:
        self.options, self.folder = self.trainer.settings.trainer, self.trainer.settings.run_dir
        self._first = self._saved = self.progress.step

    def until_spent(self) -> None:
        self._catch_up()
        with closing(self.data.batches(self.trainer, self._first)) as batches:
            while not self._spent():
                stop = self._step(batches)
                if self._validation_is_due():
                    self._save()
                    if not stop:
                        self._validate()
                elif self.progress.step % self.options.log_every == 0:
                    self._write_line(Validation())
                if stop or self.bad_files.refusal:
                    self._leave(stop)
        # All have finished only once the main one has saved. A signal meanwhile is meant for the rest of a sweep too.
        if stop := [number for numbers in self.trainer.team.gather(list(self.signals)) for number in numbers]:
            raise Stopped.by(stop[0])
        self._say_farewell()

    def _step(self, batches: Iterator[tuple[Batch, list[BadFile]]]) -> list[int]:
        """Take one optimiser step. Returns the signals to stop that any process has received."""
        trainer, progress, start = self.trainer, self.progress, time.perf_counter()
        try:
            batch, bad = next(batches)
        except Exception:
            self._save()  # the fault is the data's, and the run is whole
            raise
        waiting = time.perf_counter() - start if progress.step > self._first else 0.0  # the workers start first
        losses = trainer.step(batch, progress.step, progress.seconds)
        progress.step += 1
        logs = progress.step % self.options.log_every == 0
        if logs or trainer.device.type == "cpu":
            refuse_divergence(trainer, losses, progress.step)  # on a GPU this waits for the queued steps

        # The processes agree on the time, the bad files and the signals, and so on what to do next.
        news = trainer.team.gather((time.perf_counter() - start, bad, list(self.signals)))
        seconds, bad = news[0][0], [file for _, files, _ in news for file in files]
        progress.seconds += seconds
        progress.skipped_images += len(bad)
        self.bad_files.add(bad)
        if self.logger:
            self.logger.add(losses | trainer.health)
            self.logger.pace.add(seconds, waiting)
            if logs or self._validation_is_due():
                self._refuse_lost_folder()
        return [number for _, _, numbers in news for number in numbers]

    def _catch_up(self) -> None:
        """Do the validation that a crash, a signal or a lowered budget left undone after the last checkpoint."""
        undone = bool(self.logger and saved_step(self.folder / MODEL_NAME) < self.progress.step)
        undone |= bool(self.logger and self._validation_is_due() and self.logger.last_step < self.progress.step)
        if self.trainer.team.gather(undone)[0]:
            self._validate()

    def _leave(self, stop: Sequence[int]) -> None:
        """Save, and end the run for too many bad files or else for a signal."""
        self._save()
        self._publish(Validation())
        self.trainer.team.gather(None)  # a launcher may kill the main process once another process has left
        if self.bad_files.refusal:
            raise self.bad_files.refusal
        _log.info("Stopped by a signal, and saved at step %d. The same command resumes.", self.progress.step)
        raise Stopped.by(stop[0])

    def _say_farewell(self) -> None:
        options, step = self.options, self.progress.step
        used = {"max_steps": step, "max_images": step * options.batch_size, "max_hours": self.progress.seconds / 3600}
        limits = {name: getattr(options, name) for name in used}
        reached = " and ".join(f"trainer.{name}={x}" for name, x in limits.items() if x and used[name] >= x)
        if step == self._first:
            _log.info("Nothing is left to train. To go on, raise %s, or set it to null.", reached)
        _log.info("Finished at step %d, by %s. The model is %s", step, reached, self.folder / MODEL_NAME)

    def _validation_is_due(self) -> bool:
        return self._spent() or self.progress.step % self.options.save_every == 0

    def _validate(self) -> None:
        result = validate_model(self.trainer, self.data, self.scorer)
        self._write_line(result)
        self._publish(result)

    def _publish(self, result: Validation) -> None:
        if self.logger:
            publish(self.folder, self.trainer.ema, self.progress, result, self.data.framing)

    def _write_line(self, result: Validation) -> None:
        if self.logger and self.logger.last_step < self.progress.step:
            self.logger.write_line(int(self.trainer.scaler.skipped), result)

    def _save(self) -> None:
        if self.logger and self._saved < self.progress.step:
            self.progress.unlogged = self.logger.unlogged()
            save_checkpoint(self.folder / CHECKPOINTS_NAME, self.trainer, self.progress, self.data.framing)
            self._saved = self.progress.step

    def _refuse_lost_folder(self) -> None:
        if not self.folder.is_dir():
            self._save()
            raise UserError(
                f"run_dir={self.folder} was deleted or moved while the run was using it. Step {self.progress.step} is "
                "saved there afresh, without the log and the models so far. The same command resumes it."
            )

    def _spent(self) -> bool:
        return self.options.spent_by(self.progress.step, self.progress.seconds)


def _open_folder(trainer: Trainer, data: TrainingData, progress: Progress, invocation: Invocation) -> RunLogger:
    """Bring the record, config.yaml and the log up to this start."""
    settings = trainer.settings
    data.check_against(progress, settings.run_dir)
    destinations = Destinations(settings, progress.step + 1)  # one that fails is then not stored
    progress.record, progress.data = continued_record(invocation, settings, data, progress), data.mark
    write_config(settings, progress.record)
    _announce(trainer, data)
    return RunLogger(settings.run_dir, settings.trainer, progress, trainer.device, destinations)


def _announce(trainer: Trainer, data: TrainingData) -> None:
    millions, size = sum(x.numel() for x in trainer.generator.parameters()) / 1e6, trainer.team.size
    model, attention = trainer.settings.model, trainer.settings.attention
    if model.guide and not attention.is_steerable(model.height):
        _log.warning(
            "warning: the guide steers only exact, Euclidean attention with one head. This run's other levels get "
            "just its warp. guide=none removes it."
        )
    if data.framing and (note := data.framing.misfit(model.size)):
        _log.warning("warning: %s", note)
    _log.info(
        "Training %.1f M parameters on %d examples (and %d to validate), on %s in %s, into %s",
        *(millions, data.examples.examples, len(data.validation)),
        f"{size} × {trainer.device.type}" if size > 1 else trainer.device,
        *(str(trainer.dtype).removeprefix("torch."), trainer.settings.run_dir),
    )
