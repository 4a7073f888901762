"""Algorithm 1 the obvious way: dense matrices and a mask, in float64."""

import numpy as np
import torch


def logits(q, k, affinity, scale=None):
    """(B, queries, keys)."""
    scale = q.shape[1] ** -0.5 if scale is None else scale
    q, k = q.double().flatten(2)[:, :, :, None], k.double().flatten(2)[:, :, None, :]
    return scale * (q * k).sum(1) if affinity == "dot" else -scale * ((q - k) ** 2).sum(1)


def sides(side, axes):
    return (min(side, 10**6),) * axes if isinstance(side, int) else side


def box_of(size, side):
    """For each pixel, the number of its box in scan-line order."""
    places = np.indices(size).reshape(len(size), -1) // np.array(sides(side, len(size)))[:, None]
    return torch.tensor(np.ravel_multi_index(places, places.max(1) + 1))


def pooled(x, side, key_mask=None):
    """Each box's mean over the pixels that take part (B, C, boxes), and whether it has any."""
    boxes = box_of(x.shape[2:], side)
    members = (boxes[:, None] == torch.arange(boxes.max() + 1)).double().expand(len(x), -1, -1)
    members = members if key_mask is None else members * key_mask.flatten(1)[:, :, None]
    return x.double().flatten(2) @ members / members.sum(1, keepdim=True).clamp(min=1), members.sum(1) > 0


def cell_affinity(q, k, downsample, cell, affinity, scale=None, key_mask=None, query_mask=None):
    """Phase 1's scores (B, cells, downsampled keys): softmax first, then each cell's mean."""
    coarse = [-(-length // side) for length, side in zip(q.shape[2:], sides(downsample, q.ndim - 2), strict=True)]
    (q, steering), (k, present) = pooled(q, downsample, query_mask), pooled(k, downsample, key_mask)
    weights, cells = softmax(logits(q, k, affinity, scale), present[:, None]), box_of(coarse, cell)
    weights = weights * steering[:, :, None]
    return torch.stack([weights[:, cells == index].mean(1) for index in range(cells.max() + 1)], 1)


def softmax(scores, allowed):
    """Rows without an allowed entry are zero."""
    some = allowed.any(2, keepdim=True)
    return scores.masked_fill(~allowed & some, -torch.inf).softmax(2) * some


def attention(q, k, v, affinity="dot", scale=None, allowed=None):
    scores = logits(q, k, affinity, scale)
    weights = scores.softmax(2) if allowed is None else softmax(scores, allowed)
    return (v.double().flatten(2) @ weights.mT).unflatten(2, q.shape[2:])


def masked_attention(q, k, v, routes, downsample, cell, affinity, scale=None, key_mask=None):
    side = np.multiply(sides(downsample, q.ndim - 2), cell)
    cells, blocks = box_of(q.shape[2:], side), box_of(k.shape[2:], downsample)
    allowed = (routes[:, cells, :, None] == blocks).any(2)
    allowed = allowed if key_mask is None else allowed & key_mask.flatten(1)[:, None]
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
