"""Logits −‖q−k‖² − c·‖φ − x‖², for a key at x and a query that aims at φ, written as one dot product.

So any exact attention layer can follow the aim, and GPA's routing follows it too. Places are in the level's pixels from
its centre, and take five channels with one source. They have to stay in float32.
"""

import torch
from torch import Tensor

from gpa.attention.tensors import channels_last

AIM_CHANNELS = 5


def pixel_places(height: int, width: int, like: Tensor) -> Tensor:
    """Each pixel's x and y from the centre, (H, W, 2), on the device of `like`."""
    x, y = (torch.arange(side, device=like.device) - (side - 1) / 2 for side in (width, height))
    return torch.stack(torch.broadcast_tensors(x, y[:, None]), 2)


def for_each_source(features: Tensor, sources: int, batch: int) -> Tensor:
    """Features (H, W, F) as an image (B, S·F, S·H, W) in which each stacked source has F channels of its own."""
    slots = torch.eye(sources, device=features.device)[:, None, None, :, None] * features[:, :, None]
    return (
        slots.reshape(1, -1, features.shape[1], sources * features.shape[2])
        .expand(batch, -1, -1, -1)
        .permute(0, 3, 1, 2)
    )


def keys_with_places(keys: Tensor, sources: int) -> Tensor:
    """The stacked sources' keys (B, C, S·H, W), with their places. A query has an aim of its own for each source."""
    places = pixel_places(keys.shape[2] // sources, keys.shape[3], keys)
    places = torch.cat([places, places.square().sum(2, keepdim=True), torch.ones_like(places[..., :1])], 2)
    rows, slots = keys.permute(0, 2, 3, 1), for_each_source(places, sources, len(keys)).permute(0, 2, 3, 1)
    return torch.cat([2 * rows, -(rows * rows).sum(3, keepdim=True), slots], 3).permute(0, 3, 1, 2)


def aimed_queries(queries: Tensor, aim: Tensor, sharpness: Tensor, preference: Tensor | float) -> Tensor:
    """Queries (B, C, H, W) with φ (B, S, 2, H, W), c (B, S, 1, H, W) and a logit for each source."""
    pull = sharpness * aim
    slots = torch.cat([2 * pull, -sharpness, preference - (pull * aim).sum(2, keepdim=True)], 2).flatten(1, 2)
    slots = channels_last(torch.cat([torch.ones_like(slots[:, :1]), slots], 1))
    return torch.cat([queries.permute(0, 2, 3, 1), slots.permute(0, 2, 3, 1)], 3).permute(0, 3, 1, 2)
