"""A network's features for a set of images, kept in a temporary file so that memory does not grow with the set."""

import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpa.processes.team import Team
from gpa.storage import writing


class FeatureFile:
    """Collects one float32 row for each image."""

    def __init__(self) -> None:
        self._folder, self._shape = Path(tempfile.gettempdir()), (0, 0)
        with writing(self._folder):
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, features: np.ndarray) -> None:
        """Append rows (n, C)."""
        self._shape = self._shape[0] + len(features), features.shape[1]
        with writing(self._folder):
            self._file.write(features.astype(np.float32).tobytes())
            self._file.flush()

    def rows(self) -> np.ndarray:
        return np.memmap(self._file, np.float32, "r", shape=self._shape) if self._shape[0] else np.empty((0, 0))

    def gathered(self, team: Team, order: Sequence[int] | slice = slice(None)) -> np.ndarray:
        """The rows of every process, in the order of their ranks and then in `order`, mapped from a file."""
        whole = FeatureFile()
        whole.add(np.concatenate([part for part in team.gather(self.rows()) if len(part)])[order])
        return whole.rows()
