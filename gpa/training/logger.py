"""Reports a run's progress: log.jsonl, the loggers and the progress bar."""

import inspect
import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from gpa.errors import UserError, first_line
from gpa.plugins import build
from gpa.storage import write_text, writing
from gpa.training.attention_health import collapse_warning
from gpa.training.checkpoints import Progress
from gpa.training.health import health_warnings, pace_figures
from gpa.training.optimisers import rate_factor
from gpa.training.run_folder import LOG_NAME, as_config
from gpa.training.settings import TrainSettings
from gpa.training.step import Trainer
from gpa.training.validation import Validation

_METHODS = {"add_numbers": ("step", "numbers"), "add_image": ("step", "name", "image"), "close": ()}
_log = logging.getLogger(__name__)


def read_log(folder: Path) -> list[dict[str, Any]]:
    """The lines of a run's log.jsonl, without one that a crash cut off."""
    lines = []
    for line in (folder / LOG_NAME).read_bytes().splitlines() if (folder / LOG_NAME).is_file() else ():
        with suppress(ValueError, KeyError, TypeError):
            if (entry := json.loads(line))["step"] > 0:
                lines.append(entry)
    return lines


class Destinations:
    """The classes that `loggers` names, in the run's main process. `first_step` is the first that they will hear of."""

    def __init__(self, settings: TrainSettings, first_step: int) -> None:
        offered = {"run_dir": lambda: settings.run_dir, "first_step": lambda: first_step}
        offered["config"] = lambda: as_config(settings)
        specs = {f"loggers.{name}": spec for name, spec in settings.loggers.items() if spec is not None}
        self._loggers = {option: _checked(build(spec, option, offered), option) for option, spec in specs.items()}
        self._failed: set[str] = set()

    def send(self, method: str, *arguments: Any) -> None:
        """Call that method of each logger that has it. An outage of a service is worth a warning, not the run."""
        for option, logger in self._loggers.items():
            try:
                if hasattr(logger, method):
                    getattr(logger, method)(*arguments)
            except UserError:
                raise
            except Exception as error:
                if option not in self._failed:
                    self._failed.add(option)
                    cause = f"{type(error).__name__}: {first_line(error)}"
                    _log.warning("warning: %s failed (%s). The run goes on; log.jsonl has its numbers.", option, cause)


def _checked(logger: Any, option: str) -> Any:
    for method, arguments in _METHODS.items():
        try:
            if method == "add_numbers" or hasattr(logger, method):
                inspect.signature(getattr(logger, method)).bind(*arguments)
        except (AttributeError, TypeError):
            raise UserError(
                f"{option}: {type(logger).__name__} has no method {method}({', '.join(arguments)}). Add it, or mend "
                "its arguments."
            ) from None
    return logger


class RunLogger:
    """Writes a run's log. Losses gather on the device, and are read once for each line, as means since the last."""

    def __init__(self, trainer: Trainer, progress: Progress, destinations: Destinations) -> None:
        folder, device = trainer.settings.run_dir, trainer.device
        self.options, self.progress, self._path = trainer.settings.trainer, progress, folder / LOG_NAME
        lines = [line for line in read_log(folder) if line["step"] <= progress.step]  # later steps are taken again
        self.last_step = lines[-1]["step"] if lines else 0
        unlogged = progress.unlogged if self.last_step < progress.step else {}  # a checkpoint comes before its line
        self._sums = {name: torch.tensor(pair, device=device) for name, pair in unlogged.items()}
        self._skipped = lines[-1].get("skipped_steps", 0) if lines else 0
        write_text(self._path, "".join(f"{json.dumps(line)}\n" for line in lines))
        self.pace, self._device, self._warned = list[tuple[float, float]](), device, set[str]()
        self._send = destinations.send
        self._bar = tqdm(total=1.0, bar_format="{percentage:3.0f}%|{bar:20}| {desc}", disable=None, leave=False)

    def add(self, losses: dict[str, Tensor]) -> None:
        for name, value in losses.items():
            self._sums[name] = torch.stack([value.nan_to_num(0, 0, 0), value.isfinite()]) + self._sums.get(name, 0)
        self._bar.set_description_str(self._status(), refresh=False)
        self._bar.update(self._share_done() - self._bar.n)

    def unlogged(self) -> dict[str, tuple[float, float]]:
        return {name: (float(x[0]), float(x[1])) for name, x in self._sums.items() if x.isfinite().all()}

    def write_line(self, skipped_steps: int, validation: Validation) -> None:
        step, figures = self.progress.step, validation.figures()
        means = {name: total / count for name, (total, count) in self.unlogged().items() if count}
        self._sums, self.last_step = {}, step
        skipped = {"skipped_steps": skipped_steps, "skipped_images": self.progress.skipped_images}
        figures |= {name: count for name, count in skipped.items() if count}
        pace, self.pace = self.pace, []
        health = {name: means.pop(name) for name in list(means) if name.endswith(("_logit", "_gradient_norm"))}
        health |= pace_figures(pace, self.options.batch_size, self._device)
        factor = rate_factor(self.options, step - 1, self.progress.seconds)  # of the step just taken
        health["learning_rate"] = self.options.learning_rate * factor
        line = {"step": step, "images": step * self.options.batch_size, "seconds": self.progress.seconds}
        with writing(self._path), self._path.open("a", encoding="utf-8") as file:
            print(json.dumps(line | means | health | figures), file=file, flush=True)
            os.fsync(file.fileno())
        tags = {name.replace("_", "/", 1): value for name, value in figures.items()}
        tags |= {f"health/{name}": value for name, value in health.items()}
        self._send("add_numbers", step, {f"loss/{name}": value for name, value in means.items()} | tags)
        with tqdm.external_write_mode():
            if skipped_steps > self._skipped:
                _log.warning("warning: %d steps so far were skipped for a non-finite loss or gradient.", skipped_steps)
                self._skipped = skipped_steps
            warnings = health_warnings(line | means | health, len(pace))
            for subject in warnings.keys() - self._warned:
                _log.warning("warning: %s", warnings[subject])
            self._warned = set(warnings)
            if warning := collapse_warning(validation.health or {}, step):
                _log.warning("warning: %s", warning)
            if validation.grid:
                self._send("add_image", step, "samples", validation.grid)
                losses = (f"{name} {mean:.3f}" for name, mean in means.items())
                _log.info("%s", ", ".join([self._status(), *losses, *validation.summary()]))

    def close(self) -> None:
        self._bar.close()
        self._send("close")

    def _share_done(self) -> float:
        return self.options.share_spent(self.progress.step, self.progress.seconds)

    def _status(self) -> str:
        spent = self.progress.seconds
        left = spent * (1 / self._share_done() - 1)
        return f"step {self.progress.step}, {tqdm.format_interval(spent)} spent, {tqdm.format_interval(left)} left"
