"""First weights with which the paper's generator copies from its first step. The paper leaves them open.

From independent random weights, queries and keys mean different things, and no colour reaches the output. The quickest
gain is then to use the attention as a bias: all queries settle on a few keys, and stay there.
"""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from gpa.models.layers import ACTIVATION_GAIN, Conv, StyledConv, ToRGB
from gpa.models.unet import UNet

_SMALL = 0.1
_LEVEL = 0.5  # a colour c travels as _LEVEL · (c + 1), which leaky ReLU leaves alone


@torch.no_grad()
def start_as_twins(source: UNet, target: UNet, blocks: Sequence[Any], to_rgb: nn.Module) -> None:
    """Give both UNets the same weights, and the keys the queries'. Attention then starts by matching the poses.

    Whatever would set the two apart starts small: the source's colours, the styles, what is fused in, and the output.
    """
    for layer in (*target.modules(), *to_rgb.modules()):
        if isinstance(layer, StyledConv | ToRGB):
            layer.affine.weight.mul_(_SMALL**2)
        if isinstance(layer, ToRGB):
            layer.conv.weight.mul_(_SMALL)
    twins, stem, twin = dict(target.named_parameters()), source.encoder.stem, target.encoder.stem
    for name, parameter in source.named_parameters():
        if parameter is not stem.weight:
            parameter.copy_(twins[name])
    stem.weight[:, :3] *= _SMALL
    stem.weight[:, 3:] = twin.weight[:, : stem.weight.shape[1] - 3] * (twin.scale / stem.scale)
    for block in blocks:
        block.key.weight.copy_(block.query.weight[: len(block.key.weight)])
        (block.fuse or block.value).weight.mul_(_SMALL)


@torch.no_grad()
def open_colour_path(source: UNet, target: UNet, blocks: Sequence[Any], to_rgb: ToRGB) -> None:
    """Let three channels carry the source's colours through every layer, and out through `to_rgb`.

    The output then starts as what the last copy block fetches, so the image's loss teaches the attention where to
    point. In the target's UNet the same channels carry a constant.
    """
    for unet in (source, target):
        encoder, decoder = cast(Any, unet.encoder), cast(Any, unet.decoder)
        encoder.stem.weight[:3], encoder.stem.bias[:3] = 0, _LEVEL / encoder.stem.gain
        for block in encoder.blocks:
            _pass_on(block.conv)
            _pass_on(block.shortcut)
            block.down.weight[:3] = 0
            block.down.weight[:, :3] *= _SMALL
        _pass_on(encoder.last)
        for block in decoder:
            _pass_on(block.conv, 0 if block.up is None else len(block.conv.weight))  # from the skip connection
            if block.up is not None:
                block.up.weight[:3] *= _SMALL
    _diagonal(source.encoder.stem.weight).fill_(_LEVEL / source.encoder.stem.scale)
    for block in blocks:
        block.query.weight[:, :3], block.key.weight[:, :3] = 0, 0
        _pass_on(block.value)
        if block.fuse is not None:
            _pass_on(block.fuse, len(block.fuse.weight))  # from what was copied
    # The decoder's demodulation has added its gain, and the target's constant a second 1.
    output: Any = to_rgb.conv
    _diagonal(output.weight).fill_(1 / (output.scale * _LEVEL * ACTIVATION_GAIN))
    output.bias[:3].fill_(-2 / output.gain)


def _pass_on(layer: Conv | StyledConv, first: int = 0) -> None:
    """Make a layer's first three outputs its three inputs from `first` on, which its other outputs hardly see."""
    layer.weight[:, first : first + 3] *= _SMALL
    layer.weight[:3] = 0
    _diagonal(layer.weight[:, first:]).fill_(1 / layer.scale)


def _diagonal(weight: Tensor) -> Tensor:
    """The three central taps from each of the first inputs to the output of the same number."""
    return weight[:3, :3, weight.shape[2] // 2, weight.shape[3] // 2].diagonal()
