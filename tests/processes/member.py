"""Run as a script under any launcher: saves each process's gradients and its state after a few steps.

One trainer has Adam and R1. Given a perceptual network's options, another has Muon and the discriminator on features.
"""

import sys
from functools import partial
from pathlib import Path

import torch

from gpa.data.batches import PairStream
from gpa.data.figures import figure_split
from gpa.processes.launching import run_on_team
from gpa.training.checkpoints import state_of
from gpa.training.step import Trainer
from tests.runs import FULL, settings


def work(folder, network, team):
    results, trainers = {}, {3: ()}
    if network:
        trainers[4] = *network, "loss.discriminator=features", "trainer.optimiser=muon"
    for size, words in trainers.items():
        trainer = Trainer(settings(*FULL, *words, f"trainer.batch_size={size}"), torch.device("cpu"), team)
        stream = PairStream(figure_split("test", (32, 32)), (32, 32), size, 0, 0.15, True, team.share(size))
        losses = trainer.step(stream.batch(0), 0)
        parameters = (x for network in trainer.networks.values() for x in network.parameters())
        first = [losses, [x.grad.clone() for x in parameters if x.grad is not None]]
        for step in (1, 2, 3):
            trainer.step(stream.batch(step), step)
        results[size] = first, state_of(trainer)
    torch.save(results, Path(folder, f"{team.rank}-of-{team.size}.pt"))


if __name__ == "__main__":
    _, folder, *network, devices = sys.argv
    run_on_team(partial(work, folder, network), int(devices), "cpu", "devices")
