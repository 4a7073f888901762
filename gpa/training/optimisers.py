"""The optimisers, Adam and Muon: each network's rate, and the learning-rate schedule."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from gpa.attention.tensors import full_precision
from gpa.errors import UserError
from gpa.losses.objective import Objective
from gpa.training.settings import TrainerSettings

# Muon's constants.
_MOMENTUM = 0.92
_STEP = 0.4  # an update's root mean square, in learning rates: about that of Adam's
_DECAY = 0.02  # of the weights, in learning rates; without it they grow for as long as the run lasts
_FEWEST_CHANNELS = 8
# Odd polynomials that, one after the other, take values from 0.003 to 1 near 1 (Amsel et al., arXiv 2505.16932).
_POLYNOMIALS = (
    (8.2051, -22.9019, 16.4607),
    (4.0669, -2.8612, 0.5184),
    (3.9096, -2.8234, 0.5250),
    (3.2856, -2.4153, 0.4853),
)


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
        optimiser.state[x] = {name: torch.zeros_like(x) for name in ("exp_avg", "exp_avg_sq")}
        optimiser.state[x]["step"] = x.new_zeros(())
    return optimiser


def discriminator_rates(options: TrainerSettings, objective: Objective) -> dict[str, float]:
    """The learning rates that the options give to discriminators of their own, by the networks' names."""
    networks = {term.name: term.own("discriminator") for term in objective.terms if term.is_adversarial}
    given = options.discriminator_learning_rate or {}
    rates = given if isinstance(given, dict) else dict.fromkeys(networks, given)
    if unknown := next((name for name in rates if name not in networks), None):
        raise UserError(
            f"trainer.discriminator_learning_rate.{unknown}: no term of that name has a discriminator. Use one of "
            f"[{', '.join(networks)}]."
        )
    return {networks[term]: rate for term, rate in rates.items()}


def rate_factor(options: TrainerSettings, step: int, seconds: float) -> float:
    """The share of the full learning rate for the step after `step` steps and `seconds`: warm-up times decay.

    It has no state, so a resumed run goes on along the same curve.
    """
    warmup = min(1.0, (step + 1) / max(1, options.warmup_steps))
    left = min(1.0, (1 - options.share_spent(step, seconds)) / options.decay_share)
    return warmup * {"constant": 1.0, "linear": left, "cosine": (1 - math.cos(math.pi * left)) / 2}[options.schedule]


class Muon(torch.optim.Adam):
    """Muon (Jordan et al., 2024) for the parameter groups that are marked `muon`, and fused Adam for the others.

    Under Muon a convolution steps along its momentum, with the singular values made about equal. Both keep their
    momentum as Adam's `exp_avg`.
    """

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        groups = self.param_groups
        for group in (x for x in groups if x.get("muon")):
            for weight in (x for x in group["params"] if x.grad is not None):
                self._step_filter(weight, weight.grad, group["lr"])
        self.param_groups = [x for x in groups if not x.get("muon")]
        super().step()
        self.param_groups = groups

    def _step_filter(self, weight: Tensor, gradient: Tensor, rate: Tensor | float) -> None:
        momentum = self.state[weight]["exp_avg"]
        # As fused Adam does, follow the gradient scaler without waiting for the device.
        if (scale := getattr(self, "grad_scale", None)) is not None:
            gradient = gradient / scale
        if (skip := getattr(self, "found_inf", None)) is not None:
            gradient, rate = torch.where(skip > 0, momentum, gradient), (1 - skip) * rate
        momentum.lerp_(gradient, 1 - _MOMENTUM)
        direction = gradient.lerp(momentum, _MOMENTUM).permute(0, 2, 3, 1)  # Nesterov's
        rows = direction.flatten(1)
        update = orthogonalise(rows, rate * _STEP * max(rows.shape) ** 0.5)
        weight.mul_(1 - rate * _DECAY).sub_(update.view(direction.shape).permute(0, 3, 1, 2))


def orthogonalise(matrix: Tensor, factor: Tensor | float = 1.0) -> Tensor:
    """About factor · U·Vᵀ, for the matrix U·S·Vᵀ. The iteration runs on its far smaller Gram matrix."""
    with full_precision(matrix):
        matrix = matrix / (1.01 * matrix.norm() + 1e-20)
        gram = matrix @ matrix.T
        whole = identity = torch.eye(len(gram), device=gram.device)
        for a, b, c in _POLYNOMIALS:
            step = torch.addmm(a * identity + b * gram, gram, gram, alpha=c)
            gram, whole = step @ gram @ step, step @ whole
        return (whole * factor) @ matrix


def is_filter(x: Tensor) -> bool:
    """Whether a parameter is the weight of a 3 × 3 convolution that is wide enough for Muon."""
    return x.ndim == 4 and x.shape[2:] == (3, 3) and min(x.shape[:2]) >= _FEWEST_CHANNELS
