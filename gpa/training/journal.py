"""Reports a run's progress: log.jsonl, TensorBoard and the progress bar."""

import json
import logging
import math
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from gpa.errors import UserError
from gpa.storage import save_image, write_text
from gpa.training.checkpoints import Progress
from gpa.training.settings import TrainerSettings

_log = logging.getLogger(__name__)


class Journal:
    """Losses gather on the device and are read once for each logged line, as means since the line before."""

    def __init__(self, folder: Path, options: TrainerSettings, progress: Progress) -> None:
        self.folder, self.options, self.progress = folder, options, progress
        self._losses: dict[str, list[Tensor]] = defaultdict(list)
        self._path = folder / "log.jsonl"
        self._drop_lines_after(progress.step)
        self._board = SummaryWriter(str(folder / "tensorboard"), purge_step=progress.step + 1)
        self._bar = tqdm(total=1.0, bar_format="{percentage:3.0f}%|{bar:20}| {desc}", disable=None, leave=False)

    def add(self, losses: dict[str, Tensor]) -> None:
        for name, value in losses.items():
            self._losses[name].append(value)
        self._bar.set_description_str(self._status(), refresh=False)
        self._bar.update(self._share_done() - self._bar.n)

    def write_line(self) -> None:
        step = self.progress.step
        means = {name: float(torch.stack(values).mean()) for name, values in self._losses.items()}
        self._losses.clear()
        # The loss scaler skips a step whose R1 gradient overflows float16, so that one is no fault.
        if broken := [name for name, value in means.items() if not math.isfinite(value) and name != "r1"]:
            raise UserError(
                f"The {broken[0]} loss is not finite by step {step}. Earlier checkpoints in {self.folder} are intact. "
                "Try trainer.precision=fp32, or a lower trainer.learning_rate in a new run."
            )
        means = {name: value for name, value in means.items() if math.isfinite(value)}
        line = {"step": step, "images": step * self.options.batch_size, "seconds": round(self.progress.seconds, 3)}
        with self._path.open("a", encoding="utf-8") as file:
            print(json.dumps(line | means), file=file)
        for name, value in means.items():
            self._board.add_scalar(f"loss/{name}", value, step)

    def write_review(self, grid: Image.Image, scores: dict[str, float]) -> None:
        step = self.progress.step
        save_image(self.folder / "samples" / f"{step:09}.png", grid)
        self._board.add_image("samples", np.asarray(grid), step, dataformats="HWC")
        for name, value in scores.items():
            self._board.add_scalar(f"validation/{name}", value, step)
        with tqdm.external_write_mode():
            _log.info("%s", ", ".join([self._status(), *(f"validation {name} {x:.4f}" for name, x in scores.items())]))

    def close(self) -> None:
        self._bar.close()
        self._board.close()

    def _share_done(self) -> float:
        steps, hours = self.options.max_steps or math.inf, self.options.max_hours or math.inf
        return min(1.0, max(self.progress.step / steps, self.progress.seconds / 3600 / hours))

    def _status(self) -> str:
        spent = self.progress.seconds
        left = spent * (1 / self._share_done() - 1)
        return f"step {self.progress.step}, {tqdm.format_interval(spent)} spent, {tqdm.format_interval(left)} left"

    def _drop_lines_after(self, step: int) -> None:
        """Steps since the last checkpoint are taken again. A line that a crash cut off has no line end."""
        if self._path.exists():
            lines = self._path.read_text(encoding="utf-8").splitlines(keepends=True)
            write_text(self._path, "".join(x for x in lines if x.endswith("}\n") and json.loads(x)["step"] <= step))
