"""Phase 2's derivatives, in the form that both autograd and `torch.func` take. Those that it lacks are refused."""

from typing import Any

import torch
from torch import Tensor


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Any:
        raise NotImplementedError(
            "Grid Partitioned Attention has no forward-mode derivative. Use torch.func.grad, vjp or jacrev."
        )


class Attend(_FirstOrder):
    """Takes the arguments of the operator `gpa::attend`."""

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return torch.ops.gpa.attend(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """Only the inputs are kept: the backward pass gathers the keys and makes the weights again."""
        ctx.save_for_backward(*inputs[:4], inputs[9])
        ctx.settings = inputs[4:9]

    @staticmethod
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, key_mask = ctx.saved_tensors
        return *AttendBackward.apply(*inputs, d_out, *ctx.settings, key_mask), *[None] * (len(ctx.needs_input_grad) - 3)


class AttendBackward(_FirstOrder):
    """Takes the arguments of the operator `gpa::attend_backward`."""

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        return torch.ops.gpa.attend_backward(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise RuntimeError("Grid Partitioned Attention has no second derivative.")
