"""The endless stream of training examples.

Every random draw is keyed by the seed and the example's position in the stream. So the stream is the same after a
restart, with any number of loader workers, and however a batch is divided.
"""

import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate

from gpa.data.affine import random_affine
from gpa.data.canvas import Size
from gpa.data.pose import mirror_pose
from gpa.data.splits import Split
from gpa.errors import UserError


class Batch(NamedTuple):
    """Images are uint8 (B, H, W, 3), poses (B, 18, 3) on the canvas, and `affine` (B, 2, 3)."""

    source: Tensor
    source_pose: Tensor
    target: Tensor
    target_pose: Tensor
    affine: Tensor

    def to(self, device: torch.device) -> "Batch":
        return Batch(*(x.to(device, non_blocking=True) for x in self))

    def split(self, size: int) -> list["Batch"]:
        return [Batch(*part) for part in zip(*(x.split(size) for x in self), strict=True)]


class PairStream(Dataset):
    """`stream[step]` is that step's batch. Each pass over the split has its own order."""

    def __init__(self, split: Split, size: Size, batch_size: int, seed: int, affine_noise: float, mirror: bool) -> None:
        self.split, self.size, self.batch_size = split, size, batch_size
        self.seed, self.affine_noise, self.mirror = seed, affine_noise, mirror

    def __getitem__(self, step: int) -> Batch | UserError:
        try:
            positions = range(step * self.batch_size, (step + 1) * self.batch_size)
            return Batch(*default_collate([self._example(position) for position in positions]))
        except UserError as error:
            return error  # raised in a loader worker, it would come back with a traceback in its message

    def batches(self, first_step: int, workers: int, device: torch.device) -> Iterator[Batch]:
        steps = itertools.count(first_step)
        pin = device.type == "cuda"
        for batch in DataLoader(self, batch_size=None, sampler=steps, num_workers=workers, pin_memory=pin):
            if isinstance(batch, UserError):
                raise batch
            yield batch.to(device)

    def _example(self, position: int) -> list[np.ndarray]:
        epoch, place = divmod(position, self.split.examples)
        rng = np.random.default_rng([self.seed, 1, position])
        pair = self.split.example(int(_order(self.seed, epoch, self.split.examples)[place]), rng)
        affine, mirrored = random_affine(rng, self.affine_noise), self.mirror and rng.random() < 0.5
        example: list[np.ndarray] = []
        for photo in (pair.source, pair.target):
            pixels, pose = photo.on_canvas(self.size)
            example += (pixels[:, ::-1].copy(), mirror_pose(pose, self.size[0])) if mirrored else (pixels, pose)
        return [*example, affine]


@lru_cache(maxsize=2)
def _order(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, 0, epoch]).permutation(count)
