"""The endless stream of training examples.

Every random draw is keyed by the seed and the example's position in the stream. So the stream is the same after a
restart, with any number of loader workers, and however a batch is divided among processes.
"""

import itertools
import multiprocessing
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map, tree_unflatten
from torch.utils.data import DataLoader, Dataset, default_collate

from gpa.data.affine import Warped, random_affine
from gpa.data.canvas import Size
from gpa.data.maps import MapSet
from gpa.data.poses.pose import mirror_pose
from gpa.data.splits import Split
from gpa.errors import UserError
from gpa.processes.signals import STOP_SIGNALS, die_with_parent, shielding_children

BadFile = tuple[str, str]
"""A path, and what is wrong with it."""

_ATTEMPTS = 30


class Batch(NamedTuple):
    """A batch of examples: uint8 images (B, H, W, 3), poses (B, 18, 3) on the canvas, and `affine` (B, 2, 3).

    The maps are uint8 (B, C, H, W), by name. The sources have one more dimension after B, for the S photos of each.
    """

    sources: Tensor
    source_poses: Tensor
    target: Tensor
    target_pose: Tensor
    affine: Tensor
    source_maps: dict[str, Tensor]
    target_maps: dict[str, Tensor]

    @property
    def source(self) -> Tensor:
        return self.sources[:, 0]

    @property
    def source_pose(self) -> Tensor:
        return self.source_poses[:, 0]

    def to(self, device: torch.device) -> "Batch":
        return tree_map(lambda x: x.to(device, non_blocking=True), self)

    def split(self, size: int) -> list["Batch"]:
        tensors, layout = tree_flatten(self)
        return [tree_unflatten(part, layout) for part in zip(*(x.split(size) for x in tensors), strict=True)]


@dataclass(eq=False)
class PairStream(Dataset):
    """The batches of a split, or the `part` of each that one process takes. Each pass has its own order."""

    split: Split
    size: Size
    batch_size: int
    seed: int
    affine_noise: float
    mirror: bool
    part: range | None = None
    sources: int = 1
    neighbour_share: float = 0.0  # of the examples are two photos that follow each other in an outfit
    affine_share: float = 0.0  # and of these the target is the source under τ
    maps: MapSet = field(default_factory=dict)

    def batch(self, step: int, bad: list[BadFile] | None = None) -> Batch:
        """That step's batch. An example with an unreadable photo gives way to another, and the file joins `bad`."""
        positions = (step * self.batch_size + place for place in self.part or range(self.batch_size))
        return Batch(*default_collate([self._example(x, [] if bad is None else bad) for x in positions]))

    def __getitem__(self, step: int) -> tuple[Batch, list[BadFile]] | UserError:
        bad: list[BadFile] = []
        try:
            return self.batch(step, bad), bad
        except UserError as error:
            return error  # raised in a loader worker, it would come back with a traceback in its message

    def batches(
        self, first_step: int, workers: int, device: torch.device
    ) -> Generator[tuple[Batch, list[BadFile]], None, None]:
        """The batches from `first_step` on, each with its bad files. Close the generator to end the workers.

        Signals to stop do not reach them, so that the run can still save.
        """
        options: dict[str, Any] = {"pin_memory": device.type == "cuda", "worker_init_fn": die_with_parent}
        with shielding_children(*STOP_SIGNALS, spawning=workers > 0 and multiprocessing.get_start_method() != "fork"):
            loader = iter(DataLoader(self, None, sampler=itertools.count(first_step), num_workers=workers, **options))
        try:
            for loaded in loader:
                if isinstance(loaded, UserError):
                    raise loaded
                yield loaded[0].to(device), loaded[1]
        finally:
            if workers:
                loader._shutdown_workers()  # type: ignore[attr-defined]

    def _example(self, position: int, bad: list[BadFile]) -> list[Any]:
        epoch, place = divmod(position, self.split.examples)
        rng = np.random.default_rng([self.seed, 1, position])
        index = int(_order(self.seed, epoch, self.split.examples)[place])
        for _ in range(_ATTEMPTS):
            pair = self.split.example(index, rng)
            affine, mirrored = random_affine(rng, self.affine_noise), self.mirror and rng.random() < 0.5
            kind = rng.random() if self.neighbour_share or self.affine_share else 1.0
            if kind < self.neighbour_share:
                pair = self.split.neighbours(pair, rng)
            elif 1 - self.affine_share < kind < 1:
                pair = replace(pair, target=Warped(pair.source, affine, "reflection"))
            pair, pixels, poses = self.split.with_sources(pair, self.sources, rng), [], []
            maps: dict[str, list[np.ndarray]] = {name: [] for name in self.maps}
            try:
                for photo in (*pair.sources, pair.target):
                    image, pose = photo.on_canvas(self.size)
                    pixels.append(image[:, ::-1].copy() if mirrored else image)
                    poses.append(mirror_pose(pose, self.size[0]) if mirrored else pose)
                    for name, entry in self.maps.items():
                        layer = photo.map_on_canvas(entry, self.size)
                        maps[name].append(entry.mirrored(layer) if mirrored else layer)
                own = {name: np.stack(x[:-1]) for name, x in maps.items()}, {name: x[-1] for name, x in maps.items()}
                return [np.stack(pixels[:-1]), np.stack(poses[:-1]), pixels[-1], poses[-1], affine, *own]
            except UserError as error:
                bad.append((str(photo.path), str(error)))
                index = int(rng.integers(self.split.examples))
        raise UserError(f"{_ATTEMPTS} examples in a row cannot be read. Is the data's disk still there? {bad[-1][1]}")


@lru_cache(maxsize=2)
def _order(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, 0, epoch]).permutation(count)
