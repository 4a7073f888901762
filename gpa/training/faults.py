"""What stops a run, and what the user is then told."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace

from torch import Tensor

from gpa.data.batches import BadFile
from gpa.data.splits import Split
from gpa.errors import UserError, first_line, is_out_of_memory
from gpa.plugins import blamed_on, foreign_classes
from gpa.training.attention_health import attention_health
from gpa.training.ema import saved_buffers
from gpa.training.step import Trainer
from gpa.training.training_data import TrainingData

_log = logging.getLogger(__name__)


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if "DataLoader worker" in str(error):
            raise UserError(
                f"A loader process failed ({first_line(error)}), usually for lack of memory or of room in /dev/shm. "
                "Lower trainer.workers, and run the command again to resume."
            ) from error
        if not is_out_of_memory(error):
            raise
        raise UserError(
            f"The run is out of memory ({first_line(error)}). These leave the experiment as it is: "
            "trainer.micro_batch=1, trainer.checkpoint_activations=true, more trainer.devices, and "
            "trainer.precision=bf16 or fp16. A lower trainer.batch_size or scale=small changes it."
        ) from error


def rehearse(trainer: Trainer, data: TrainingData) -> None:
    """Run the user's own classes on one batch, so that a mistake shows before anything is written."""
    if foreign_classes(asdict(replace(trainer.settings, loggers={}))):
        buffers = [(x, x.clone()) for network in trainer.networks.values() for x in saved_buffers(network)]
        trainer.accumulate_gradients(data.stream(trainer).batch(0).to(trainer.device), 0)
        for buffer, before in buffers:
            buffer.copy_(before)
        with blamed_on("Probing the attention layers"):
            attention_health(trainer.ema, [pair.source for pair in data.shown[:1]], maps=data.maps)


class BadFiles:
    """The image files that failed since this process started. After a restart they may have been repaired."""

    def __init__(self, split: Split, share: float) -> None:
        self._split, self._share = split, share
        self._paths: set[str] = set()
        self.refusal: UserError | None = None

    def add(self, found: Iterable[BadFile]) -> None:
        for path, message in found:
            if path not in self._paths:
                self._paths.add(path)
                _log.warning("warning: skipping %s", message)
            if len(self._paths) > math.ceil(self._share * self._split.files):
                self.refusal = UserError(
                    f"{len(self._paths)} of {self._split.files:,} image files cannot be read, more than "
                    f"trainer.max_bad_share={self._share} allows. The last: {message} `gpa data check` lists them all. "
                    "The run is saved; the same command resumes it."
                )


def refuse_divergence(trainer: Trainer, losses: Mapping[str, Tensor], step: int) -> None:
    """Stop the run if too many steps in a row were skipped. It reads the last step's gradients, and waits for them."""
    if (count := int(trainer.scaler.bad_steps)) < trainer.settings.trainer.max_bad_steps:
        return
    if broken := [name for name, value in losses.items() if not value.isfinite()]:
        cause = f"the {' and '.join(broken)} loss is not finite"
    else:
        parameters = (x for name, network in trainer.networks.items() for x in network.named_parameters(name))
        broken = [name for name, x in parameters if x.grad is not None and not x.grad.norm().isfinite()]
        cause = f"the losses are finite, but not the gradients of {len(broken)} tensors, such as {broken[-1]}"
    largest = max(float(x.detach().abs().max()) for x in trainer.generator.parameters())
    raise UserError(
        f"The {count} steps up to step {step} were skipped: {cause}. The generator's largest weight is {largest:.3g} "
        f"(it starts near 5), and the run computes in {trainer.dtype}. The weights and checkpoints were not touched. "
        "Resume with trainer.precision=fp32, or start a new run with a lower trainer.learning_rate and any "
        "muon_learning_rate, from an earlier checkpoint with init_from= if there is one."
    )
