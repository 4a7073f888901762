"""The exponential moving average (EMA) of the generator's weights. A run validates it, and saves it as its model."""

import torch
from torch import Tensor, nn

from gpa.training.settings import TrainerSettings


@torch.no_grad()
def update_ema(ema: nn.Module, generator: nn.Module, options: TrainerSettings, step: int) -> None:
    """Move the EMA towards the generator. Its half-life ramps up with the images seen, so it soon forgets the start."""
    half_life = min(options.average_half_life, (step + 1) * options.batch_size * options.average_ramp)
    weight = 1 - 0.5 ** (options.batch_size / half_life) if half_life else 1.0
    torch._foreach_lerp_(list(ema.parameters()), list(generator.parameters()), weight)
    for averaged, own in zip(saved_buffers(ema), saved_buffers(generator), strict=True):
        averaged.copy_(own)


def saved_buffers(network: nn.Module) -> list[Tensor]:
    """The buffers that are part of a network's state, such as running statistics and random features."""
    if not (buffers := dict(network.named_buffers())):
        return []
    return [buffers[name] for name in network.state_dict(keep_vars=True) if name in buffers]
