"""The training loop. Every process of a team runs it, and the main one also keeps the run's folder."""

import logging
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

from torch import Tensor

from gpa.data.batches import BadFile
from gpa.data.figures import SCENES
from gpa.errors import UserError
from gpa.models.model_file import MODEL_NAME, saved_step
from gpa.processes.signals import Stopped, noting_signals
from gpa.processes.team import Team
from gpa.storage import locked
from gpa.training.checkpoints import Progress, resume, save_checkpoint, state_of
from gpa.training.faults import BadFiles, explained, refuse_divergence, rehearse
from gpa.training.fine_tuning import start_from
from gpa.training.logger import Destinations, RunLogger
from gpa.training.recording import Invocation, continued_record, new_record
from gpa.training.run_folder import CHECKPOINTS_NAME, check_folder, list_checkpoints, write_config
from gpa.training.settings import TrainSettings
from gpa.training.step import Trainer
from gpa.training.training_data import TrainingData, open_training_data
from gpa.training.validation import Validation, Validator

_log = logging.getLogger(__name__)


def train(settings: TrainSettings, invocation: Invocation, team: Team) -> None:
    """Train until the budget is spent, from the last checkpoint in `run_dir` if there is one."""
    with explained(), ExitStack() as stack:
        run = _Run(settings, invocation, team, stack)
        trainer, progress = run.trainer, run.progress
        run.catch_up()
        with closing(run.data.batches(trainer, progress.step)) as batches:
            while not run.is_spent():
                start = time.perf_counter()
                try:
                    batch, bad_files = next(batches)
                except Exception:
                    run.save()  # the fault is the data's, and the run is whole
                    raise
                waiting = time.perf_counter() - start

                losses = trainer.step(batch, progress.step, progress.seconds)
                progress.step += 1

                if run.line_is_due() or trainer.device.type == "cpu":
                    refuse_divergence(trainer, losses, progress.step)  # on a GPU this waits for the queued steps
                signals = run.share_news(losses, time.perf_counter() - start, waiting, bad_files)
                if run.validation_is_due():
                    run.save()
                    if not signals:
                        run.validate()
                elif run.line_is_due():
                    run.write_line(Validation())
                if signals or run.bad_files.refusal:
                    run.leave(signals)
        run.finish()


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


class _Run:
    """A started run, and all that it does between steps. Only the main process has a `logger`, and only it writes."""

    def __init__(self, settings: TrainSettings, invocation: Invocation, team: Team, stack: ExitStack) -> None:
        """Open the data and the networks, and then the folder, which stays locked until `stack` is closed."""
        settings, resuming = agree_on_run(settings, team)
        self.options, self.folder, self.team = settings.trainer, settings.run_dir, team
        device = team.device(self.options.device)
        self.data = data = open_training_data(settings, resuming, team)
        self.trainer = trainer = Trainer(data.pin_split(settings), device, team)
        rehearse(trainer, data)
        self.validator, self.bad_files = Validator(trainer, data), BadFiles(data.whole, self.options.max_bad_share)

        progress, self.logger = Progress(data.mark), None
        if team.is_main:
            if not resuming:
                progress.record = new_record(invocation, settings, data, start_from(trainer, invocation.repeats))
            stack.enter_context(locked(self.folder, f"run_dir={self.folder}"))
            check_folder(settings)  # another process may have used it meanwhile
            progress = resume(self.folder / CHECKPOINTS_NAME, trainer) or progress
            self.logger = stack.enter_context(closing(_open_folder(trainer, data, progress, invocation)))
        self.signals = stack.enter_context(noting_signals())  # those that this process has received so far
        of_main = team.gather(progress)[0]
        self.progress = progress if team.is_main else of_main
        team.broadcast(state_of(trainer).values())
        self._first = self._saved = self.progress.step

    def is_spent(self) -> bool:
        return self.options.spent_by(self.progress.step, self.progress.seconds)

    def line_is_due(self) -> bool:
        return self.progress.step % self.options.log_every == 0

    def validation_is_due(self) -> bool:
        return self.is_spent() or self.progress.step % self.options.save_every == 0

    def catch_up(self) -> None:
        """Do the validation that a crash, a signal or a lowered budget left undone after the last checkpoint."""
        undone = bool(self.logger and saved_step(self.folder / MODEL_NAME) < self.progress.step)
        undone |= bool(self.logger and self.validation_is_due() and self.logger.last_step < self.progress.step)
        if self.team.gather(undone)[0]:
            self.validate()

    def share_news(self, losses: dict[str, Tensor], seconds: float, waiting: float, bad: list[BadFile]) -> list[int]:
        """Agree on a step's time and bad files, and log it. Returns the signals that any process has received."""
        news = self.team.gather((seconds, bad, list(self.signals)))
        seconds, bad = news[0][0], [file for _, files, _ in news for file in files]
        self.progress.seconds += seconds
        self.progress.skipped_images += len(bad)
        self.bad_files.add(bad)
        if self.logger:
            self.logger.add(losses | self.trainer.health)
            is_first = self.progress.step == self._first + 1  # which waits for the workers to start
            self.logger.pace.append((seconds, 0.0 if is_first else waiting))
            if (self.line_is_due() or self.validation_is_due()) and not self.folder.is_dir():
                self.save()
                raise UserError(
                    f"run_dir={self.folder} was deleted or moved while the run was using it. Step {self.progress.step} "
                    "is saved there afresh, without the log and the models so far. The same command resumes it."
                )
        return [number for _, _, numbers in news for number in numbers]

    def save(self) -> None:
        if self.logger and self._saved < self.progress.step:
            self.progress.unlogged = self.logger.unlogged()
            save_checkpoint(self.folder / CHECKPOINTS_NAME, self.trainer, self.progress, self.data.framing)
            self._saved = self.progress.step

    def validate(self) -> None:
        result = self.validator.validate()
        self.write_line(result)
        self._publish(result)

    def write_line(self, result: Validation) -> None:
        if self.logger and self.logger.last_step < self.progress.step:
            self.logger.write_line(int(self.trainer.scaler.skipped), result)

    def leave(self, signals: Sequence[int]) -> None:
        """Save, and end the run for too many bad files or else for a signal."""
        self.save()
        self._publish(Validation())
        self.team.gather(None)  # a launcher may kill the main process once another process has left
        if self.bad_files.refusal:
            raise self.bad_files.refusal
        _log.info("Stopped by a signal, and saved at step %d. The same command resumes.", self.progress.step)
        raise Stopped.by(signals[0])

    def finish(self) -> None:
        # All have finished only once the main one has saved. A signal meanwhile is meant for the rest of a sweep too.
        if signals := [number for numbers in self.team.gather(list(self.signals)) for number in numbers]:
            raise Stopped.by(signals[0])
        step = self.progress.step
        limits = self.options.shares_spent(step, self.progress.seconds)
        reached = " and ".join(f"trainer.{name}={getattr(self.options, name)}" for name in limits if limits[name] >= 1)
        if step == self._first:
            _log.info("Nothing is left to train. To go on, raise %s, or set it to null.", reached)
        _log.info("Finished at step %d, by %s. The model is %s", step, reached, self.folder / MODEL_NAME)

    def _publish(self, result: Validation) -> None:
        if self.logger:
            self.validator.publish(result, self.progress)


def _open_folder(trainer: Trainer, data: TrainingData, progress: Progress, invocation: Invocation) -> RunLogger:
    """Bring the record, config.yaml and the log up to this start."""
    settings = trainer.settings
    data.check_against(progress, settings.run_dir)
    destinations = Destinations(settings, progress.step + 1)  # one that fails is then not stored
    progress.record, progress.data = continued_record(invocation, settings, data, progress), data.mark
    write_config(settings, progress.record)
    _announce(trainer, data)
    return RunLogger(trainer, progress, destinations)


def _announce(trainer: Trainer, data: TrainingData) -> None:
    millions, size = sum(x.numel() for x in trainer.generator.parameters()) / 1e6, trainer.team.size
    model, attention = trainer.settings.model, trainer.settings.attention
    if (model.guide or (model.tracking and model.tracking.steering)) and not attention.is_steerable(model.height):
        _log.warning(
            "warning: a guide or model.tracking.steering points only exact, Euclidean attention with one head. This "
            "run's other levels match by content alone, which a comparison with GPA should allow for."
        )
    if data.framing and (note := data.framing.misfit(model.size)):
        _log.warning("warning: %s", note)
    _log.info(
        "Training %.1f M parameters on %d examples (and %d to validate), on %s in %s, into %s",
        *(millions, data.examples.examples, len(data.validation)),
        f"{size} × {trainer.device.type}" if size > 1 else trainer.device,
        *(str(trainer.dtype).removeprefix("torch."), trainer.settings.run_dir),
    )
