"""Holds the kernels to plain arithmetic in float64, at the shapes and the precision of a run."""

import math

import torch
from torch import Tensor

from gpa.attention import FullAttention, GridAttention, attend, route
from gpa.attention.backends import Backend
from gpa.attention.inputs import logit_scale
from gpa.attention.tensors import empty_images, full_precision
from gpa.attention.tiles import Sides, per_axis, pool, tiles_along
from gpa.models.ops.fused import fused_layer, plain_layer
from gpa.models.ops.native import Geometry, LayerConstants

_TOLERANCES = {torch.float32: 2e-4, torch.float16: 1e-2, torch.bfloat16: 5e-2}  # of each result's largest entry
_CELLS, _QUERIES = 3, 256  # that are compared: the dense matrix of all would not fit


def attention_fault(layer: GridAttention | FullAttention, call: list[Tensor], backend: Backend) -> str | None:
    """How the layer differs from dense attention on random inputs like q, k and v of this `call`, if it does."""
    rng = torch.Generator(call[0].device).manual_seed(0)
    q, k, v = (empty_images(x[:1], x.shape[1] // layer.heads).normal_(generator=rng).requires_grad_() for x in call)
    if isinstance(layer, GridAttention):
        routes = route(q, k, layer.downsample, layer.cell, layer.kappa, layer.affinity, backend=backend)
        out = attend(q, k, v, routes, layer.downsample, layer.cell, layer.affinity, backend=backend)
        cells = torch.linspace(0, routes.shape[1] - 1, _CELLS, device=q.device).long()
        if fault := _routing_fault(layer, q.detach(), k.detach(), routes[0, cells], cells):
            return fault
        side = layer.grid(q).cell_sides(q)
        places = torch.isin(_boxes(q, side), cells).nonzero()[:, 0]
        places = places[:: math.ceil(len(places) / _QUERIES)]
        allowed = (routes[0, _boxes(q, side)[places], :, None] == _boxes(k, layer.downsample)).any(1)
    else:
        out = FullAttention(layer.affinity, native=layer.native)(q, k, v)
        allowed = torch.tensor(True)
        places = torch.arange(0, q[0, 0].numel(), math.ceil(q[0, 0].numel() / _QUERIES), device=q.device)
    found = out[0].flatten(1)[:, places]
    logits = _logits(q[0].flatten(1)[:, places], k[0].flatten(1), layer.affinity, logit_scale(q, None))
    expected = _exact(v[0].flatten(1)) @ logits.masked_fill(~allowed.cpu(), -torch.inf).softmax(1).T
    return _fault(("the output", "dq", "dk", "dv"), found, expected, [q, k, v])


def convolution_fault(channels: int, device: torch.device, dtype: torch.dtype) -> str | None:
    """How a modulated convolution differs from the plain one, if it does."""
    shapes = (2, channels, 12, 10), (channels, channels, 3, 3), (channels,), (2, channels)
    inputs = [torch.randn(shape, device=device, requires_grad=True) for shape in shapes]
    constants = LayerConstants(Geometry(padding=1), (9 * channels) ** -0.5, demodulate=True)
    x, weight, bias, modulation = inputs
    with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
        found = fused_layer(x, weight, bias, modulation, constants)
    expected = plain_layer(_exact(x), _exact(weight), _exact(bias), _exact(modulation), constants)
    # A GPU's convolutions may use TF32, which has the digits of float16.
    found = found.half() if device.type == "cuda" and dtype == torch.float32 else found
    return _fault(("the output", "dx", "dweight", "dbias", "dmodulation"), found, expected, inputs)


def _routing_fault(layer: GridAttention, q: Tensor, k: Tensor, routes: Tensor, cells: Tensor) -> str | None:
    """Compares the chosen keys' scores and not their numbers, which allows for near-ties."""
    scale, coarse, keys = logit_scale(q, None), pool(q.float(), layer.downsample), pool(k.float(), layer.downsample)
    for cell, chosen in zip(cells, routes.cpu(), strict=True):
        queries = coarse[0].flatten(1)[:, _boxes(coarse, layer.cell) == cell]
        scores = _logits(queries, keys[0].flatten(1), layer.affinity, scale).log_softmax(1).logsumexp(0)
        if not torch.allclose(scores[chosen], scores.topk(len(chosen)).values, rtol=0, atol=1e-2):
            return "it picks other keys"
    return None


def _boxes(x: Tensor, side: Sides) -> Tensor:
    """The number of each pixel's box, (H·W,)."""
    y, columns = (
        torch.arange(n, device=x.device) // step for n, step in zip(x.shape[2:], per_axis(side, 2), strict=True)
    )
    return (y[:, None] * tiles_along(x.shape[2:], side)[1] + columns).flatten()


def _exact(x: Tensor) -> Tensor:
    return x.cpu().double()


def _logits(queries: Tensor, keys: Tensor, affinity: str, scale: float) -> Tensor:
    """From queries (C, n) and keys (C, m), (n, m)."""
    queries, keys = _exact(queries), _exact(keys)
    return scale * (queries.T @ keys if affinity == "dot" else 2 * queries.T @ keys - keys.square().sum(0))


def _fault(names: tuple[str, ...], found: Tensor, expected: Tensor, inputs: list[Tensor]) -> str | None:
    incoming = torch.randn(found.shape, generator=torch.Generator().manual_seed(0)).to(found.dtype)
    with full_precision(found):
        results = [(x, *torch.autograd.grad(x, inputs, incoming.to(x))) for x in (found, expected)]
    for name, ours, theirs in zip(names, *results, strict=True):
        error = (_exact(ours) - _exact(theirs)).abs().max().item()
        if not error <= (limit := _TOLERANCES[found.dtype] * max(1.0, theirs.abs().max().item())):
            return f"{name} is off by {error:.3g}, where {limit:.3g} is allowed"
    return None
