"""A network's features for a set of images, kept in a temporary file so that memory does not grow with the set."""

import copy
import tempfile
import weakref
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gpa.evaluation.frechet import Moments
from gpa.processes.team import Team
from gpa.storage import writing

CHUNK = 512  # rows in memory at once


class FeatureSet(Moments):
    """One float32 row for each image. The moments are computed from the rows whenever they are asked for."""

    def __init__(self) -> None:
        self._file, self._width, self._offsets = _ScratchFile(), 0, list[int]()

    def add(self, features: Tensor) -> None:
        """Append rows (n, C)."""
        self._width = features.shape[1]
        self._offsets += (self._file.append(row.tobytes()) for row in features.float().cpu().numpy())

    @property
    def count(self) -> int:
        return len(self._offsets)

    @property
    def factor(self) -> Tensor:
        moments = Moments()
        for start in range(0, self.count, CHUNK):
            moments.add(self.rows(range(self.count)[start : start + CHUNK]))
        return moments.factor

    def rows(self, places: Iterable[int]) -> Tensor:
        """The features (n, C) at these places."""
        content = bytearray().join(self._file.read(self._offsets[n], 4 * self._width) for n in places)
        return torch.from_numpy(np.frombuffer(content, np.float32)).view(-1, self._width)

    def select(self, places: Iterable[int]) -> "FeatureSet":
        """The set of the rows at these places, in this order. It shares this set's file."""
        selected = copy.copy(self)
        selected._offsets = [self._offsets[n] for n in places]
        return selected

    def joined(self, other: "FeatureSet") -> "FeatureSet":
        """The union with another selection from the same set, in that set's order."""
        union = copy.copy(self)
        union._offsets = sorted(self._offsets + other._offsets)
        return union

    def gathered(self, team: Team) -> "FeatureSet":
        """The rows of every process, in the order of their ranks."""
        if team.size == 1:
            return self
        whole = FeatureSet()
        for rank, count in enumerate(team.gather(self.count)):
            for start in range(0, count, CHUNK):
                mine = self.rows(range(count)[start : start + CHUNK]) if rank == team.rank else torch.empty(0)
                whole.add(team.gather(mine)[rank])
        return whole


class _ScratchFile:
    """A nameless temporary file, which goes when the last set that uses it does."""

    def __init__(self) -> None:
        self._folder = Path(tempfile.gettempdir())
        with writing(self._folder):
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, content: bytes) -> int:
        """Returns the offset at which it wrote."""
        with writing(self._folder):
            offset = self._file.seek(0, 2)
            self._file.write(content)
            self._file.flush()
        return offset

    def read(self, offset: int, length: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(length)
