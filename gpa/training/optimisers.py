"""The optimisers, their rates, and the learning-rate schedule."""

import math
from collections.abc import Sequence

import torch
from torch import nn

from gpa.errors import UserError
from gpa.training.muon import Muon, is_filter
from gpa.training.settings import TrainerSettings


def make_optimiser(network: nn.Module, options: TrainerSettings, rate: float, muon: bool = False) -> torch.optim.Adam:
    """Adam at this `rate`; with `muon`, for all but the filters. Each group has its full rate as `initial_lr`.

    The state is made at once, so that a run too large for the memory fails in its first step, not its second.
    """
    parameters = [x for x in network.parameters() if x.requires_grad]
    groups: list[dict] = [{"params": [x for x in parameters if not (muon and is_filter(x))], "initial_lr": rate}]
    if muon:
        filters = [x for x in parameters if is_filter(x)]
        groups.append({"params": filters, "initial_lr": options.muon_learning_rate or rate, "muon": True})
    optimiser = (Muon if muon else torch.optim.Adam)(groups, rate, options.betas, fused=True)
    for x in parameters:
        optimiser.state[x] = {
            "step": x.new_zeros(()),
            "exp_avg": torch.zeros_like(x),
            "exp_avg_sq": torch.zeros_like(x),
        }
    return optimiser


def discriminator_rates(options: TrainerSettings, terms: Sequence[str]) -> dict[str, float]:
    """The learning rate of each of these terms' discriminators."""
    given = options.discriminator_learning_rate
    rates = given if isinstance(given, dict) else dict.fromkeys(terms, given or options.learning_rate)
    if unknown := next((name for name in rates if name not in terms), None):
        raise UserError(
            f"trainer.discriminator_learning_rate.{unknown}: no term of that name has a discriminator. Use one of "
            f"[{', '.join(terms)}]."
        )
    return {name: rates.get(name, options.learning_rate) for name in terms}


def rate_factor(options: TrainerSettings, step: int, seconds: float) -> float:
    """The share of the full learning rate for the step after `step` steps and `seconds`: warm-up times decay.

    It has no state, so a resumed run goes on along the same curve.
    """
    warmup = min(1.0, (step + 1) / max(1, options.warmup_steps))
    left = min(1.0, (1 - options.share_spent(step, seconds)) / options.decay_share)
    return warmup * {"constant": 1.0, "linear": left, "cosine": (1 - math.cos(math.pi * left)) / 2}[options.schedule]
