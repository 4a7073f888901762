"""Holds the kernels to plain arithmetic in float64, at the shapes and the precision of a run."""

import torch
from torch import Tensor

from gpa.attention import FullAttention, GridAttention, attend, route
from gpa.attention.backends import Backend
from gpa.attention.tensors import empty_images, full_precision
from gpa.attention.torch_backend import cell_scores
from gpa.models.ops.fused import fused_layer, plain_layer
from gpa.models.ops.native import Geometry, LayerConstants

_TOLERANCES = {torch.float32: 2e-4, torch.float16: 1e-2, torch.bfloat16: 5e-2}  # of each result's largest entry
_SIDE = 16  # about so many queries along each side are compared in full attention: all would take too long


def attention_fault(layer: GridAttention | FullAttention, call: list[Tensor], backend: Backend) -> str | None:
    """How the layer differs from plain torch on random inputs like q, k and v of this `call`, if it does."""
    rng = torch.Generator(call[0].device).manual_seed(0)
    q, k, v = (empty_images(x[:1], x.shape[1] // layer.heads).normal_(generator=rng).requires_grad_() for x in call)
    if isinstance(layer, GridAttention):
        sides = layer.downsample, layer.cell
        routes = route(q, k, *sides, layer.kappa, layer.affinity, backend=backend)
        scores = torch.cat(list(cell_scores(_exact(q.detach()), _exact(k.detach()), layer.grid(q))), 1)
        # The chosen keys' scores are compared and not their numbers, which allows for near-ties.
        if not torch.allclose(scores.gather(2, routes.cpu()), scores.topk(routes.shape[2]).values, rtol=0, atol=1e-2):
            return "it picks other keys"
        found = attend(q, k, v, routes, *sides, layer.affinity, backend=backend)
        expected = attend(_exact(q), _exact(k), _exact(v), routes.cpu(), *sides, layer.affinity, backend="torch")
    else:
        rows, columns = (slice(None, None, max(1, side // _SIDE)) for side in q.shape[2:])
        found = FullAttention(layer.affinity, native=layer.native)(q, k, v)[..., rows, columns]
        expected = FullAttention(layer.affinity, native=False)(_exact(q[..., rows, columns]), _exact(k), _exact(v))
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


def _exact(x: Tensor) -> Tensor:
    return x.cpu().double()


def _fault(names: tuple[str, ...], found: Tensor, expected: Tensor, inputs: list[Tensor]) -> str | None:
    incoming = torch.randn(found.shape, generator=torch.Generator().manual_seed(0)).to(found.dtype)
    with full_precision(found):
        results = [(x, *torch.autograd.grad(x, inputs, incoming.to(x))) for x in (found, expected)]
    for name, ours, theirs in zip(names, *results, strict=True):
        error = (_exact(ours) - _exact(theirs)).abs().max().item()
        if not error <= (limit := _TOLERANCES[found.dtype] * max(1.0, theirs.abs().max().item())):
            return f"{name} is off by {error:.3g}, where {limit:.3g} is allowed"
    return None
