"""How well runs copy on the affine task, on their own canvas and their data's test split. Seeds share a row."""

import argparse
import statistics
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from measuring import print_table

from gpa.cli.console import console
from gpa.data.photos import Pair
from gpa.errors import UserError
from gpa.evaluation.outputs import training_losses
from gpa.evaluation.tasks import task_pairs
from gpa.models import PoseGenerator
from gpa.models.model_file import find_model, load_model
from gpa.options import differing, flatten, validate
from gpa.training.attention_health import attention_health
from gpa.training.run_folder import read_config
from gpa.training.settings import TrainSettings, is_adjustable

COLUMNS = {"l1": 4, "Of the unmoved photo's": 3, "Position error, px": 2, "Width, px": 2, "Fewest keys in use, %": 0}


def measure(generator: PoseGenerator, pairs: Sequence[Pair]) -> list[float]:
    """The figures of `COLUMNS`. The position error and the width are those of the finest level that copies."""
    errors = training_losses(generator, pairs, lambda a, b: (a.clamp(-1, 1) - b).abs().mean((1, 2, 3)) / 2, 8)
    l1, unmoved = (statistics.fmean(errors[row]) for row in ("model", "copy_source"))
    levels = attention_health(generator, [pair.source for pair in pairs], most=16)
    finest, fewest = levels[max(levels)], min(x.keys_in_use / x.keys for x in levels.values())
    return [l1, l1 / unmoved, finest.position_error, finest.width, 100 * fewest]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN")
    rows, first = defaultdict(list), None
    for run in parser.parse_args().runs:
        if not (config := read_config(run)):
            raise UserError(f"{run}: it has no config.yaml. Give a run's folder.")
        settings, first = validate(TrainSettings, config), first or config
        split = settings.data.open("test", settings.model.size, False)
        generator, steps = load_model(find_model(run))
        others = [x for x in differing(first, config) if not (is_adjustable(x) or x.startswith(("seed", "attention.")))]
        name = [settings.attention.label(settings.model), *(f"{x}={dict(flatten(config)).get(x)}" for x in others)]
        rows[", ".join(name), steps].append(measure(generator, task_pairs(split, "affine")))

    def cell(values: Sequence[float], decimals: int) -> str:
        figures = [statistics.fmean(values), *([statistics.stdev(values)] if len(values) > 1 else [])]
        return " ± ".join(f"{x:.{decimals}f}" for x in figures)

    table = []
    for (label, steps), runs in rows.items():
        table.append([label, str(steps), str(len(runs)), *map(cell, zip(*runs, strict=True), COLUMNS.values())])
    print_table(["Model", "Steps", "Seeds", *COLUMNS], table)


if __name__ == "__main__":
    with console():
        main()
