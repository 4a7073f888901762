"""The paper's attention copying module (its figure 4b)."""

import torch
from torch import Tensor, nn

from gpa.models.architecture import Fusion
from gpa.models.layers import Conv


class CopyBlock(nn.Module):
    """Copies from the source's features to the target's, each (B, channels, H, W), through any attention layer."""

    def __init__(self, channels: int, attention: nn.Module, fusion: Fusion = "concatenate") -> None:
        super().__init__()
        self.query = Conv(channels, channels, 1)
        self.key = Conv(channels, channels, 1, bias=False)  # softmax ignores it, or the query's bias does its work
        self.value = Conv(channels, channels, 1)
        self.attention = attention
        self.fuse = Conv(2 * channels, channels, 1) if fusion == "concatenate" else None

    def keys_and_values(self, source: Tensor, images: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The half that needs only the source, and serves any number of targets.

        With `images` (B, S, 3, H, W), `source` has the features of all B·S.
        """
        sources = 1 if images is None else images.shape[1]
        return stack_sources(self.key(source), sources), stack_sources(self.value(source), sources)

    def forward(self, target: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        copied = self.attention(self.query(target), keys, values)
        return target + (copied if self.fuse is None else self.fuse(torch.cat([target, copied], 1)))


def stack_sources(x: Tensor, sources: int) -> Tensor:
    """(B·S, C, H, W) to (B, C, S·H, W): to the attention, several sources are one tall image."""
    if sources == 1:
        return x
    return x.permute(0, 2, 3, 1).reshape(-1, sources * x.shape[2], x.shape[3], x.shape[1]).permute(0, 3, 1, 2)
