"""Lets several drawn images share one encoding of the source, with only one of them in memory at a time."""

from typing import Any

import torch
from torch.utils._pytree import tree_flatten, tree_unflatten


class DetachedCode:
    """A source's code, cut off from its graph. Backward passes through `value` end at `leaves`, and add up there."""

    def __init__(self, code: Any) -> None:
        parts, layout = tree_flatten(code)
        self._learnt = {n: x for n, x in enumerate(parts) if torch.is_tensor(x) and x.requires_grad}
        for n, x in self._learnt.items():
            parts[n] = x.detach().requires_grad_()
        self.leaves = [parts[n] for n in self._learnt]
        self.value = tree_unflatten(parts, layout)

    def backward(self) -> None:
        """Take what has added up back through the source's branch."""
        pairs = zip(self._learnt.values(), self.leaves, strict=True)
        if used := [(x, leaf.grad) for x, leaf in pairs if leaf.grad is not None]:
            torch.autograd.backward([x for x, _ in used], [gradient for _, gradient in used])
