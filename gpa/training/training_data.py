"""A run's data: the examples to train on, and the outfits held out of them to validate."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass

from gpa.data.dataset_framing import DatasetFraming
from gpa.data.photos import Pair
from gpa.data.sampling import spread
from gpa.data.splits import Split, Unpaired
from gpa.errors import UserError
from gpa.evaluation.pictures import SHOWN
from gpa.evaluation.tasks import Task, more_sources, task_pairs
from gpa.training.checkpoints import DataMark
from gpa.training.settings import TrainSettings

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingData:
    whole: Split
    examples: Split
    task: Task
    validation: Sequence[Pair]
    shown: Sequence[Pair]
    mark: DataMark
    habits: DatasetFraming | None

    def check_against(self, before: DataMark) -> None:
        """A run goes on with a dataset that has moved, or has changed where it lies, but not with another one."""
        if (before.examples, before.digest) == (self.mark.examples, self.mark.digest):
            return
        change = f"{self.mark.examples:,} examples, and the run began on {before.examples:,} in {before.root}"
        if before.root != self.mark.root:
            raise UserError(
                f"data.root={self.mark.root} is other data: it has {change}. Repeat that to resume, or fine-tune "
                "in another run_dir with init_from=."
            )
        _log.warning("warning: the data has changed: it has %s. Their order differs from here on.", change)


def open_training_data(settings: TrainSettings, resuming: bool) -> TrainingData:
    options, held = settings.trainer, settings.validation
    whole = settings.data.open("train", settings.model.size, not options.unpaired, options.max_bad_share * resuming)
    training, held_out = held.divide(whole, paired=not options.unpaired)
    task: Task = "affine" if options.unpaired else "pairs"
    validation = more_sources(held_out, spread(task_pairs(held_out, task), held.max_pairs), options.sources)
    shown = spread(validation, SHOWN) or more_sources(
        training, spread(task_pairs(training, task), SHOWN), options.sources
    )
    examples = Unpaired(training) if options.unpaired else training
    outfits = "\n".join(sorted(training.outfits)).encode(errors="surrogatepass")
    mark = DataMark(settings.data.anchored().root or "", examples.examples, hashlib.sha256(outfits).hexdigest()[:16])
    return TrainingData(
        whole, examples, task, validation, shown, mark, DatasetFraming.of(training.photos, settings.model.size)
    )
