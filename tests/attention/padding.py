"""Compares a padded batch with its items, each run alone and without a mask."""

import torch

import gpa


def results(inputs, incoming, **options):
    leaves = [x.detach().requires_grad_() for x in inputs]
    out = gpa.grid_attention(*leaves, **options)
    return out.detach(), *torch.autograd.grad(out, leaves, incoming)


def batched(items, fill, extra):
    """Tensors (1, C, *size) as one batch, `extra` longer than the longest along each axis."""
    size = [max(lengths) + extra for lengths in zip(*(x.shape[2:] for x in items), strict=True)]
    batch = torch.full((len(items), items[0].shape[1], *size), fill, dtype=items[0].dtype)
    for slot, x in zip(batch, items, strict=True):
        slot[tuple(map(slice, x.shape[1:]))] = x[0]
    return batch


def assert_as_alone(sizes, fill, extra=1, query_mask=True, **options):
    """`sizes` has each item's size of queries and of keys. The padding holds `fill`."""
    rng = torch.Generator().manual_seed(0)
    items = [[2 * torch.randn(1, 6, *size, generator=rng) for size in (n, m, m, n)] for n, m in sizes]
    alone = [results(inputs, incoming, **options) for *inputs, incoming in items]
    queries, keys, values, incoming = zip(*items, strict=True)
    real_queries, real_keys = (batched([x.isfinite() for x in xs], False, extra)[:, 0] for xs in (queries, keys))
    masks = {"key_mask": real_keys, "query_mask": real_queries if query_mask else None}
    inputs = [batched(xs, fill, extra) for xs in (queries, keys, values)]
    # Without a query mask the padded queries are answered too, and a loss has to leave them out.
    out, *gradients = results(inputs, batched(incoming, fill if query_mask else 0, extra), **masks, **options)
    assert out.movedim(1, -1).is_contiguous() or options.get("heads", 1) > 1
    found = [out if query_mask else out * real_queries[:, None], *gradients]
    expected = [batched(xs, 0, extra) for xs in zip(*alone, strict=True)]
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=2e-4)
