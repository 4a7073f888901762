"""Adam, and the learning-rate schedule."""

import math

import torch
from torch import nn

from gpa.training.muon import Muon
from gpa.training.settings import TrainerSettings


def make_adam(network: nn.Module, options: TrainerSettings, muon: bool = False) -> torch.optim.Adam:
    """Adam with its state in place, so that a run too large for the memory fails in its first step, not its second."""
    parameters = [x for x in network.parameters() if x.requires_grad]
    adam = (Muon if muon else torch.optim.Adam)(parameters, options.learning_rate, options.betas, fused=True)
    for x in parameters:
        adam.state[x] = {"step": x.new_zeros(()), "exp_avg": torch.zeros_like(x), "exp_avg_sq": torch.zeros_like(x)}
    return adam


def rate_factor(options: TrainerSettings, step: int, seconds: float) -> float:
    """The share of the full learning rate for the step after `step` steps and `seconds`: warm-up times decay.

    It has no state, so a resumed run goes on along the same curve.
    """
    warmup = min(1.0, (step + 1) / max(1, options.warmup_steps))
    left = min(1.0, (1 - options.share_spent(step, seconds)) / options.decay_share)
    return warmup * {"constant": 1.0, "linear": left, "cosine": (1 - math.cos(math.pi * left)) / 2}[options.schedule]
