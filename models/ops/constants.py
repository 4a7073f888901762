"""Constant tensors. They are built once for each device: on a GPU, every operator that builds one is a launch."""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps

import torch
from torch import Tensor


def built_once(build: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Remembers the tensor that `build` returns for its arguments. Callers must not change it in place."""

    @lru_cache(256)
    @torch.inference_mode(False)  # training may get what inference has built
    def remembered(fake_mode: object, *arguments: Hashable) -> Tensor:
        return build(*arguments)

    @wraps(build)
    def get(*arguments: Hashable) -> Tensor:
        if torch.compiler.is_compiling():
            return build(*arguments)
        return remembered(torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE), *arguments)

    return get


@built_once
def filled(length: int, value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.full((length,), value, dtype=dtype, device=device)


def per_pixel(x: Tensor) -> Tensor:
    """Values (...) as (..., 1, 1), which are constant over an image's pixels."""
    return x.view(*x.shape, 1, 1)
