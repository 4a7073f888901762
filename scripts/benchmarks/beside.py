"""This tree's training step beside another revision's: time, peak memory, and how far their gradients differ.

Each side has its own process, and they take turns, so that a busy machine slows both alike. Without a revision, both
sides are this tree. Words with an `=` are training options for both sides.

    python scripts/benchmarks/beside.py HEAD~3 experiment=pivot scale=small
    python scripts/benchmarks/beside.py scale=small --here experiment=guided --there experiment=pivot
"""

import argparse
import io
import multiprocessing
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import torch
from measuring import describe_machine, peak_memory, print_table, seconds_for

HERE = Path(__file__).resolve().parents[2]


class Side:
    """A process that trains with the code in `tree`."""

    def __init__(self, tree: Path, overrides: list[str], device: torch.device) -> None:
        context = multiprocessing.get_context("spawn")
        self.tree, (self.connection, other_end) = tree, context.Pipe()
        context.Process(target=_serve, args=(other_end, tree, overrides, device), daemon=True).start()
        other_end.close()

    def ask(self, question: str, step: int = 0) -> Any:
        """A step's `gradients` by name, or its `timing` (seconds by the clock and of CPU time), or last `memory`."""
        try:
            self.connection.send((question, step))
            return self.connection.recv()
        except (EOFError, ConnectionError):
            sys.exit(f"The step failed in {self.tree}.")


def main() -> None:
    options = _parse()
    print(describe_machine(options.device))
    with ExitStack() as stack:
        other = HERE if options.revision is None else stack.enter_context(_checkout(options.revision))
        sides = [
            Side(tree, [*options.overrides, *own], options.device)
            for tree, own in ((HERE, options.here), (other, options.there))
        ]
        gradients = [side.ask("gradients") for side in sides]  # step 0 has R1
        # The first turn warms up.
        _, *turns = ([side.ask("timing", step) for side in sides] for step in range(1 + options.steps))
        memory = [side.ask("memory") for side in sides]

    rows = []
    for field, label in enumerate(("Seconds a step", "CPU seconds a step")):
        here, there = (statistics.fmean(turn[side][field] for turn in turns) for side in range(2))
        median = statistics.median(theirs[field] / ours[field] for ours, theirs in turns)
        rows.append([label, f"{here:.3f}", f"{there:.3f}", f"{there / here:.2f}", f"{median:.2f}"])
    rows.append(["Peak memory, MB", *(f"{x / 1e6:.0f}" for x in memory), f"{memory[1] / memory[0]:.2f}"])
    print_table(["", "Here", "There", "There / here", "Median of the turns"], rows)
    print(f"\n{compare_gradients(*gradients)}")


def compare_gradients(here: dict[str, np.ndarray], there: dict[str, np.ndarray]) -> str:
    """Names the parameter whose gradients differ most: the norm of the difference over the larger of their norms."""
    shared = [name for name in here if name in there and here[name].shape == there[name].shape]
    if not shared:
        return "The two sides share no parameter."
    norms = np.array([[np.linalg.norm(x) for x in (here[k] - there[k], here[k], there[k])] for k in shared])
    differences = norms[:, 0] / norms[:, 1:].max(1).clip(min=1e-30)
    worst, unmatched = int(np.argmax(differences)), len(here.keys() | there.keys()) - len(shared)
    return (
        f"Relative difference of the gradients: at most {differences[worst]:.1e}, in {shared[worst]}; median "
        f"{np.median(differences):.1e} over {len(shared)} parameters. {unmatched} have no match in name and shape."
    )


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", help="a git revision or a built checkout, and training options")
    parser.add_argument("--here", nargs="+", default=[], metavar="OPTION", help="training options for this tree alone")
    parser.add_argument("--there", nargs="+", default=[], metavar="OPTION", help="and for the other side alone")
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--steps", type=int, default=32, help="timed steps of each side, with R1 when it is due")
    options = parser.parse_intermixed_args()
    revisions = [word for word in options.words if "=" not in word]
    if len(revisions) > 1 or options.steps < 1:
        parser.error("give at most one revision, and at least one step")
    options.revision = revisions[0] if revisions else None
    options.overrides = [word for word in options.words if "=" in word]
    return options


@contextmanager
def _checkout(revision: str) -> Iterator[Path]:
    """The folder of that name, or else that git revision with its kernels built, in a temporary folder."""
    if (Path(revision) / "gpa").is_dir():
        yield Path(revision).resolve()
        return
    archive = subprocess.run(["git", "archive", revision], cwd=HERE, stdout=subprocess.PIPE, check=False)
    if archive.returncode:
        sys.exit(f"{revision} is neither a checkout nor a git revision.")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        subprocess.run([sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"], cwd=folder, check=True)
        yield Path(folder)


def _serve(connection: Connection, tree: Path, overrides: Sequence[str], device: torch.device) -> None:
    """Answers a `Side`'s questions. gpa is imported only here, so that it comes from `tree`."""
    sys.path.insert(0, str(tree))
    from gpa import kernels
    from gpa.cli.train import compose_settings, tune_for
    from gpa.data.batches import PairStream
    from gpa.data.figures import figure_split
    from gpa.training.step import Trainer

    if not Path(kernels.__file__).is_relative_to(tree):
        sys.exit(f"gpa was imported from {kernels.__file__}, not from {tree}.")
    if not kernels.AVAILABLE:
        print(f"warning: {tree} runs without its native kernels: {kernels.library()}.", file=sys.stderr)
    settings = compose_settings(overrides)
    tune_for(settings)
    size, options = settings.model.size, settings.trainer
    stream = PairStream(figure_split("test", size), size, options.batch_size, 0, 0.15, False, sources=options.sources)
    trainer, batch = Trainer(settings, device), stream.batch(0).to(device)
    while True:
        question, step = connection.recv()
        if question == "gradients":
            trainer.accumulate_gradients(batch, step)
            parameters = torch.nn.ModuleDict(trainer.networks).named_parameters()
            connection.send({name: x.grad.cpu().numpy() for name, x in parameters if x.grad is not None})
        elif question == "timing":
            start = time.process_time()
            wall = seconds_for(partial(trainer.step, batch, step), device)
            connection.send((wall, time.process_time() - start))
        else:
            connection.send(peak_memory(device))
            return


if __name__ == "__main__":
    main()
