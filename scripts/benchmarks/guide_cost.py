"""What the guide adds to a training step. The two models take turns, so that a busy machine slows both alike.

Other words are training options.
"""

import argparse
import statistics
from functools import partial

import torch
from measuring import describe_machine, print_table, seconds_for
from step import example_batch

from gpa.cli.console import console
from gpa.cli.train import compose_settings, tune_for
from gpa.devices import choose_device
from gpa.training.step import Trainer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=choose_device, default="auto")
    parser.add_argument("--steps", type=int, default=40, help="timed steps of each model, without R1")
    options, overrides = parser.parse_known_args()
    device: torch.device = options.device
    print(describe_machine(device))
    steps = []
    for name in ("pivot", "guided"):
        settings = compose_settings([f"experiment={name}", "perceptual=resnet18", *overrides])
        tune_for(settings)
        steps.append(partial(Trainer(settings, device).step, example_batch(settings).to(device), 1))
    _, *turns = ([seconds_for(step, device) for step in steps] for _ in range(1 + options.steps))
    figures = *map(statistics.median, zip(*turns, strict=True)), statistics.median(b / a for a, b in turns)
    print_table(["pivot, s", "guided, s", "Median ratio"], [[f"{x:.3f}" for x in figures]])


if __name__ == "__main__":
    with console():
        main()
