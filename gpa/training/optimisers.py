"""The optimisers, Adam and Muon: each network's rate, and the learning-rate schedule."""

import math
from itertools import groupby
from typing import Any, cast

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
            weights = sorted((x for x in group["params"] if x.grad is not None), key=Tensor.size)
            # As fused Adam does, follow the gradient scaler without waiting for the device.
            rate = group["lr"] * (1 - getattr(self, "found_inf", 0))
            decay = 1 - rate * _DECAY
            for _, of_one_shape in groupby(weights, Tensor.size):
                self._step_filters(list(of_one_shape), rate, decay)
        self.param_groups = [x for x in groups if not x.get("muon")]
        super().step()
        self.param_groups = groups

    def _step_filters(self, weights: list[Any], rate: Tensor | float, decay: Any) -> None:
        """Step filters of one shape as a batch. It is stacked along the first axis, which keeps their memory layout."""
        momenta = [self.state[x]["exp_avg"] for x in weights]
        gradient, momentum = torch.cat([x.grad for x in weights]), torch.cat(momenta)
        if (scale := getattr(self, "grad_scale", None)) is not None:
            gradient /= scale
        if (skip := getattr(self, "found_inf", None)) is not None:
            gradient = torch.where(skip > 0, momentum, gradient)
        torch._foreach_copy_(momenta, momentum.lerp_(gradient, 1 - _MOMENTUM).chunk(len(weights)))
        direction = gradient.lerp_(momentum, _MOMENTUM).permute(0, 2, 3, 1)  # Nesterov's
        rows = direction.reshape(len(weights), len(gradient) // len(weights), -1)
        update = orthogonalise(rows, rate * (_STEP * max(rows.shape[1:]) ** 0.5))
        torch._foreach_mul_(weights, decay)
        torch._foreach_sub_(weights, update.view(direction.shape).permute(0, 3, 1, 2).chunk(len(weights)))


def orthogonalise(matrices: Tensor, factor: Tensor | float = 1.0) -> Tensor:
    """About factor · U·Vᵀ, for a batch of matrices U·S·Vᵀ. The iteration runs on their smaller Gram matrices."""
    with full_precision(matrices):
        matrices = matrices / (1.01 * torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True) + 1e-20)
        gram, identity = matrices.bmm(matrices.mT), torch.eye(matrices.shape[1], device=matrices.device)
        whole = step = None
        for a, b, c in _POLYNOMIALS:
            gram = gram if step is None else step.bmm(gram).bmm(step)
            step = torch.baddbmm(gram, gram, gram, beta=b, alpha=c).add_(identity, alpha=a)
            whole = step * factor if whole is None else step.bmm(whole)
        return torch.bmm(cast(Tensor, whole), matrices)


def is_filter(x: Tensor) -> bool:
    """Whether a parameter is the weight of a 3 × 3 convolution that is wide enough for Muon."""
    return x.ndim == 4 and x.shape[2:] == (3, 3) and min(x.shape[:2]) >= _FEWEST_CHANNELS
