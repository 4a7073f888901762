"""The gradient scaler: scales the loss for float16, and keeps non-finite steps from the weights without waiting."""

from collections.abc import Collection, Mapping
from itertools import chain

import torch
from torch import Tensor, nn

_FIRST_SCALE, _GROWTH_INTERVAL = 2.0**16, 2000  # as torch's GradScaler
_HEEDS_FOUND_INF = ("cpu", "cuda")


class GradientScaler(nn.Module):
    """Like torch's GradScaler, but at every precision. It looks at the losses too, and skips all networks together."""

    def __init__(self, scaling: bool) -> None:
        super().__init__()
        self.scaling = scaling
        self.scale: Tensor = nn.Buffer(torch.tensor(_FIRST_SCALE))
        self.good_steps: Tensor = nn.Buffer(torch.zeros(()))  # since the scale last changed
        self.bad_steps: Tensor = nn.Buffer(torch.zeros(()))  # in a row
        self.skipped: Tensor = nn.Buffer(torch.zeros(()))  # in all

    def factor(self) -> Tensor | float:
        """What to multiply a loss by before differentiating it."""
        return self.scale if self.scaling else 1.0

    @torch.no_grad()
    def step(self, optimisers: Collection[torch.optim.Optimizer], losses: Mapping[str, Tensor]) -> list[Tensor]:
        """Step the fused optimisers, unless something is not finite. Returns the norm of each one's gradient.

        A norm that overflows would ruin Adam too.
        """
        learners = (chain(*(group["params"] for group in x.param_groups)) for x in optimisers)
        gradients = ([x.grad for x in own if x.grad is not None] for own in learners)
        parts = [torch._foreach_norm(x or [self.scale * 0]) for x in gradients]
        bad = ~torch.stack([*chain(*parts), *losses.values()]).isfinite().all()
        norms = [(torch.stack(x).float() / self.factor()).norm() for x in parts]
        # Elsewhere, as on Apple's GPUs, fused Adam may ignore `found_inf`, so there it is worth waiting for the answer.
        for optimiser in optimisers if bad.device.type in _HEEDS_FOUND_INF or not bad else ():
            # The attributes through which GradScaler tells a fused optimiser to unscale, or to do nothing.
            vars(optimiser).update(grad_scale=self.scale if self.scaling else None, found_inf=bad.float())
            optimiser.step()
        self.skipped += bad
        self.bad_steps.add_(1).mul_(bad)
        if self.scaling:
            grow = self.good_steps.add_(1) >= _GROWTH_INTERVAL
            self.scale.mul_(torch.where(bad, 0.5, 1.0 + grow)).clamp_(2.0**-10, 2.0**24)
            self.good_steps.mul_(~(bad | grow))
        return norms
