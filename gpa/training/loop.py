"""The training loop. Every process of a team runs it, and the main one also keeps the run's folder."""

import logging
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace

from gpa.data.figures import SCENES
from gpa.errors import UserError
from gpa.models.model_file import MODEL_NAME, saved_step
from gpa.plugins import blamed_on, foreign_classes
from gpa.processes.signals import Stopped, noting_signals
from gpa.processes.team import ALONE, Team
from gpa.training.attention_health import attention_health
from gpa.training.checkpoints import Progress, list_checkpoints, resume, save_checkpoint, state_of
from gpa.training.destinations import Destinations
from gpa.training.ema import saved_buffers
from gpa.training.faults import BadFiles, explained, refuse_divergence
from gpa.training.fine_tuning import start_from
from gpa.training.loading import load_batches, pair_stream
from gpa.training.logger import RunLogger
from gpa.training.run_folder import CHECKPOINTS_NAME, claimed, refuse_conflicts, write_config
from gpa.training.settings import TrainSettings
from gpa.training.step import Trainer
from gpa.training.training_data import TrainingData, open_training_data
from gpa.training.validation import Validation, make_scorer, publish, validate_model
from gpa.training.validation_scoring import ValidationScorer

_log = logging.getLogger(__name__)


def train(settings: TrainSettings, team: Team = ALONE) -> None:
    """Train until the budget is spent, from the last checkpoint in `run_dir` if there is one."""
    with explained(), ExitStack() as stack:
        settings = _following(team.gather(settings)[0], settings)
        settings.check_team(team.size)
        folder, options = settings.run_dir, settings.trainer
        if team.is_main:
            refuse_conflicts(settings)  # before loading data and networks that may not be meant
        device = team.device(options.device)
        resuming = team.gather(bool(list_checkpoints(folder / CHECKPOINTS_NAME)))[0]
        data, trainer = open_training_data(settings, resuming), Trainer(settings, device, team)
        _rehearse(trainer, data)
        scorer = make_scorer(trainer, data)
        signals, progress, logger = stack.enter_context(noting_signals()), Progress(data.mark), None
        if team.is_main:
            if settings.init_from and not resuming:
                start_from(settings.init_from, trainer)
            stack.enter_context(claimed(settings))
            progress = resume(folder / CHECKPOINTS_NAME, trainer) or progress
            data.check_against(progress.data)
            progress.data = data.mark
            destinations = Destinations(settings, progress.step + 1)  # one that fails is then not stored
            write_config(settings)
            _announce(trainer, data)
            logger = stack.enter_context(closing(RunLogger(folder, options, progress, device, destinations)))
        if len({(mark.examples, mark.digest) for mark in team.gather(data.mark)}) > 1:
            raise UserError(f"data.root={settings.data.root} differs between the machines. Copy the same data to each.")
        of_main = team.gather(progress)[0]
        team.broadcast(state_of(trainer).values())
        run = _Run(trainer, data, progress if team.is_main else of_main, logger, scorer)
        run.catch_up()
        run.until_spent(signals)
        team.gather(None)  # all have finished only once the main one has saved
        _log.info("Finished at step %d. The model is %s", run.progress.step, folder / MODEL_NAME)


class _Run:
    def __init__(
        self,
        trainer: Trainer,
        data: TrainingData,
        progress: Progress,
        logger: RunLogger | None,
        scorer: ValidationScorer,
    ) -> None:
        self.scorer = scorer
        self.trainer, self.data, self.progress, self.logger = trainer, data, progress, logger
        self.options, self.folder = trainer.settings.trainer, trainer.settings.run_dir
        self._saved = progress.step

    def catch_up(self) -> None:
        """Do the validation that a crash, a signal or a lowered budget left undone after the last checkpoint."""
        undone = bool(self.logger and saved_step(self.folder / MODEL_NAME) < self.progress.step)
        undone |= bool(self.logger and self._validation_is_due() and self.logger.last_step < self.progress.step)
        if self.trainer.team.gather(undone)[0]:
            self._validate()

    def until_spent(self, signals: Sequence[int]) -> None:
        trainer, options, progress = self.trainer, self.options, self.progress
        bad_files, first = BadFiles(self.data.whole, options.max_bad_share), progress.step
        with closing(load_batches(trainer, self.data, first)) as batches:
            while not self._spent():
                start = time.perf_counter()
                try:
                    batch, bad = next(batches)
                except Exception:
                    self._save()  # the fault is the data's, and the run is whole
                    raise
                waiting = time.perf_counter() - start if progress.step > first else 0.0  # the workers start first
                losses = trainer.step(batch, progress.step, progress.seconds)
                progress.step += 1
                if trainer.device.type == "cpu" or progress.step % options.log_every == 0:
                    refuse_divergence(trainer, losses, progress.step)  # on a GPU this waits for the queued steps

                # The processes agree on the time, the bad files and the signals, and so on what to do next.
                news = trainer.team.gather((time.perf_counter() - start, bad, list(signals)))
                progress.seconds += news[0][0]
                for _, bad, _ in news:
                    progress.skipped_images += len(bad)
                    bad_files.add(bad)
                stop = [number for _, _, numbers in news for number in numbers]
                if self.logger:
                    self.logger.add(losses | trainer.health)
                    self.logger.pace.add(news[0][0], waiting)

                if self._validation_is_due() or progress.step % options.log_every == 0:
                    self._refuse_lost_folder()
                if self._validation_is_due():
                    self._save()
                    if not stop:
                        self._validate()
                elif progress.step % options.log_every == 0:
                    self._write_line(Validation())
                if stop or bad_files.refusal:
                    self._save()
                    self._publish(Validation())
                    trainer.team.gather(None)  # a launcher may kill the main process once another process has left
                    if bad_files.refusal:
                        raise bad_files.refusal
                    _log.info("Stopped by a signal, and saved at step %d. The same command resumes.", progress.step)
                    raise Stopped.by(stop[0])
        if stop := [number for numbers in trainer.team.gather(list(signals)) for number in numbers]:
            raise Stopped.by(stop[0])  # it came during the last save, and is meant for the rest of a sweep too

    def _validation_is_due(self) -> bool:
        return self._spent() or self.progress.step % self.options.save_every == 0

    def _validate(self) -> None:
        result = validate_model(self.trainer, self.data, self.scorer)
        self._write_line(result)
        self._publish(result)

    def _publish(self, result: Validation) -> None:
        if self.logger:
            publish(self.folder, self.trainer.ema, self.progress.step, result, self.data.habits)

    def _write_line(self, result: Validation) -> None:
        if self.logger and self.logger.last_step < self.progress.step:
            self.logger.write_line(int(self.trainer.scaler.skipped), result)

    def _save(self) -> None:
        if self.logger and self._saved < self.progress.step:
            self.progress.unlogged = self.logger.unlogged()
            save_checkpoint(self.folder / CHECKPOINTS_NAME, self.trainer, self.progress, self.options.keep_checkpoints)
            self._saved = self.progress.step

    def _refuse_lost_folder(self) -> None:
        if self.logger and not self.folder.is_dir():
            self._save()
            raise UserError(
                f"run_dir={self.folder} was deleted or moved while the run was using it. Step {self.progress.step} is "
                "saved there afresh, without the log and the models so far. The same command resumes it."
            )

    def _spent(self) -> bool:
        return self.options.spent_by(self.progress.step, self.progress.seconds)


def _following(main: TrainSettings, own: TrainSettings) -> TrainSettings:
    """The main process's settings, which alone has seen the stored run, with this machine's own paths."""
    has_own = own.data.root not in (None, SCENES)  # those are the defaults of a command that names no data
    data = replace(main.data, root=own.data.root if has_own else main.data.root)
    perceptual = replace(main.perceptual, weights=own.perceptual.weights or main.perceptual.weights)
    return replace(main, data=data, perceptual=perceptual)


def _rehearse(trainer: Trainer, data: TrainingData) -> None:
    """Run the user's own classes on one batch, so that a mistake shows before anything is written."""
    if foreign_classes(asdict(replace(trainer.settings, loggers={}))):
        buffers = [(x, x.clone()) for network in trainer.networks.values() for x in saved_buffers(network)]
        trainer.accumulate_gradients(pair_stream(trainer, data).batch(0).to(trainer.device), 0)
        for buffer, before in buffers:
            buffer.copy_(before)
        with blamed_on("Probing the attention layers"):
            attention_health(trainer.ema, [pair.source for pair in data.shown[:1]])


def _announce(trainer: Trainer, data: TrainingData) -> None:
    millions, size = sum(x.numel() for x in trainer.generator.parameters()) / 1e6, trainer.team.size
    model, attention = trainer.settings.model, trainer.settings.attention
    if model.guide and not attention.is_steerable(model.height):
        _log.warning(
            "warning: the guide steers only exact, Euclidean attention with one head. This run's other levels get "
            "just its warp. guide=none removes it."
        )
    if data.habits and (note := data.habits.misfit(model.size)):
        _log.warning("warning: %s", note)
    _log.info(
        "Training %.1f M parameters on %d examples (and %d to validate), on %s in %s, into %s",
        *(millions, data.examples.examples, len(data.validation)),
        f"{size} × {trainer.device.type}" if size > 1 else trainer.device,
        *(str(trainer.dtype).removeprefix("torch."), trainer.settings.run_dir),
    )
