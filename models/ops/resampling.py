"""StyleGAN2's filtered resampling, with the binomial filter [1, 3, 3, 1]."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from gpa.attention.tensors import without_autocast
from gpa.models.ops import native
from gpa.models.ops.constants import built_once

_WIDE = 128  # channels from which the native blur is no faster than oneDNN's


def blur(x: Tensor, padding: int, gain: float = 1.0) -> Tensor:
    """Low-pass each channel. Height and width change by 2·padding − 3."""
    return _Filter.apply(x, 1, padding, gain, False)


def downsample(x: Tensor) -> Tensor:
    return _Filter.apply(x, 2, 1, 1.0, False)


def upsample(x: Tensor) -> Tensor:
    return _Filter.apply(x, 2, 1, 4.0, True)


class _Filter(torch.autograd.Function):
    """The filter on each channel, whose gradient is its own transpose: a native kernel, or a depthwise convolution.

    Torch's second derivative of a grouped convolution, which R1 needs, loops over the channels.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, stride: int, padding: int, gain: float, transposed: bool) -> Tensor:
        ctx.transpose = stride, padding, gain, not transposed
        geometry = native.Geometry(stride, padding, transposed)
        if native.accepts(x) and x.shape[1] < _WIDE and 0 <= padding <= 3 and min(geometry.out_size(x, 4)) > 0:
            return native.binomial_filter(x, geometry, gain)
        size, padding = 4, 3 - padding if transposed else padding
        if transposed and stride == 2:
            # Repeating each pixel is one factor [1, 1] of the filter, and far faster than a transposed convolution.
            x, size, stride, padding, gain = F.interpolate(x, scale_factor=2.0), 3, 1, 1, gain / 4
        kernel = _binomial_kernel(size, gain, x.shape[1], x.dtype, x.device)
        with without_autocast(x):  # an image that is kept in float32 would get bands
            return F.conv2d(x, kernel, stride=stride, padding=padding, groups=x.shape[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _Filter.apply(grad, *ctx.transpose), None, None, None, None


@built_once
def _binomial_kernel(size: int, gain: float, channels: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    # 1, 3, 3, 1 or 1, 2, 1, made on the device: a copy from the host would wait for it.
    taps = 1 + (size - 2) * (torch.arange(size, device=device) % (size - 1) > 0)
    return (taps[:, None] * taps * (gain / 4 ** (size - 1))).to(dtype).repeat(channels, 1, 1, 1)
