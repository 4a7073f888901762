"""Algorithm 1 the obvious way: dense matrices and a mask, in float64."""

import torch


def logits(q, k, affinity, scale=None):
    """(B, queries, keys)."""
    scale = q.shape[1] ** -0.5 if scale is None else scale
    q, k = q.double().flatten(2)[:, :, :, None], k.double().flatten(2)[:, :, None, :]
    return scale * (q * k).sum(1) if affinity == "dot" else -scale * ((q - k) ** 2).sum(1)


def square_of(height, width, side):
    """For each pixel, the number of its square in scan-line order."""
    columns = -(-width // side)
    return torch.tensor([y // side * columns + x // side for y in range(height) for x in range(width)])


def pooled(x, side):
    rows = [
        torch.stack([x[:, :, y : y + side, z : z + side].double().mean((2, 3)) for z in range(0, x.shape[3], side)], 2)
        for y in range(0, x.shape[2], side)
    ]
    return torch.stack(rows, 2)


def cell_affinity(q, k, downsample, cell, affinity, scale=None):
    """Phase 1's scores (B, cells, downsampled keys): softmax first, then each cell's mean."""
    q, k = pooled(q, downsample), pooled(k, downsample)
    weights, cells = logits(q, k, affinity, scale).softmax(2), square_of(*q.shape[2:], cell)
    return torch.stack([weights[:, cells == index].mean(1) for index in range(cells.max() + 1)], 1)


def attention(q, k, v, affinity="dot", scale=None, allowed=None):
    scores = logits(q, k, affinity, scale)
    if allowed is not None:
        scores = scores.masked_fill(~allowed, -torch.inf)
    return (v.double().flatten(2) @ scores.softmax(2).mT).unflatten(2, q.shape[2:])


def masked_attention(q, k, v, routes, downsample, cell, affinity, scale=None):
    cells, blocks = square_of(*q.shape[2:], downsample * cell), square_of(*k.shape[2:], downsample)
    allowed = (routes[:, cells, :, None] == blocks).any(2)
    return attention(q, k, v, affinity, scale, allowed)


def assert_same_with_gradients(ours, theirs, inputs, tolerance=2e-5):
    """Compare two functions of `inputs`. The tolerance is relative to each result's largest entry."""
    results = []
    for function in (ours, theirs):
        leaves = [x.detach().requires_grad_() for x in inputs]
        out = function(*leaves)
        incoming = torch.randn(out.shape, generator=torch.Generator().manual_seed(1)).to(inputs[0].dtype)
        results.append([out, *torch.autograd.grad(out, leaves, incoming.to(out.dtype))])
    for name, found, expected in zip(("output", "dq", "dk", "dv"), *results, strict=True):
        limit = tolerance * max(1.0, expected.abs().max().item())
        torch.testing.assert_close(found.double(), expected.double(), rtol=0, atol=limit, msg=lambda m: f"{name}: {m}")  # noqa: B023
