"""The real photos that a metric on sets compares with, their cached features, and the comparison."""

import hashlib
import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from gpa.data.photos import Photo
from gpa.data.splits import choose_outfits
from gpa.errors import UserError
from gpa.evaluation.features import FeatureFile, Features
from gpa.evaluation.metrics import on_sets
from gpa.evaluation.protocols import Protocol, View
from gpa.evaluation.scores import MODEL_ROW, REAL_ROW, Scores
from gpa.formats import Format
from gpa.output_folder import short_digest
from gpa.processes.team import Team
from gpa.storage import CannotWrite

STATISTICS = Format("statistics", version=2)
_BATCH = 16
_log = logging.getLogger(__name__)


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gpa"


class RealSet:
    """Photos of a `split`. Their features are cached under a hash of the files, the weights and the canvas."""

    def __init__(self, split: str, photos: Sequence[Photo], protocol: Protocol, cache: Path, team: Team) -> None:
        self.split, self.photos, self._protocol, self._cache, self._team = split, photos, protocol, cache, team
        self._features: dict[tuple[Features, float | None], np.ndarray] = {}
        self._mine = [photos[n] for n in team.share(len(photos))]

    def features(self, network: Features, masked: float | None = None) -> np.ndarray:
        """A row for each photo; with `masked`, for the photo at that level outside its pose mask."""
        if (network, masked) not in self._features:
            canvas = f"{self._protocol.describe()['canvas']}{self._protocol.network_size}{STATISTICS.version}"
            parts = [network.digest, canvas.encode(), *self._digests]
            parts += [] if masked is None else [f"{masked}{photo.pose.tolist()}".encode() for photo in self.photos]
            path = self._cache / f"{network.name}-{hashlib.sha256(b''.join(parts)).hexdigest()[:32]}.safetensors"
            self._features[network, masked] = self._read_or_compute(network, masked, path)
        return self._features[network, masked]

    def halves(self, network: Features, masked: float | None = None) -> list[np.ndarray]:
        """The features in two halves that share no outfit, or alternately if there is only one outfit."""
        outfits = {photo.outfit for photo in self.photos}
        chosen = choose_outfits(outfits, len(outfits) // 2)
        sides = np.array([photo.outfit in chosen if chosen else n % 2 for n, photo in enumerate(self.photos)])
        return [self.features(network, masked)[sides == half] for half in (0, 1)]

    def describe(self) -> dict[str, Any]:
        """The set as metrics.json records it. The digest does not depend on the files' names or order."""
        digest = short_digest(b"".join(sorted(self._digests)))
        return {"split": self.split, "images": len(self.photos), "digest": digest}

    @cached_property
    def _digests(self) -> list[bytes]:
        mine = [hashlib.sha256(str(photo.framing).encode() + photo.content()).digest() for photo in self._mine]
        return [digest for part in self._team.gather(mine) for digest in part]

    def _view(self, photo: Photo, masked: float | None) -> View:
        view = self._protocol.view(photo.image(), photo.framing)
        return view if masked is None else view.masked(view.mask_of(self._protocol.pose_of(photo, photo)), masked)

    def _read_or_compute(self, network: Features, masked: float | None, path: Path) -> np.ndarray:
        file, team = FeatureFile(), self._team
        if team.is_main:
            with suppress(UserError):  # absent or damaged: it is computed again
                file.add(STATISTICS.load(path)[0]["features"].numpy())
        if any(team.gather(len(file.rows()))):
            return file.gathered(team)
        title, silent = f"{network.name} on the {self.split} photos, once", not team.is_main
        photos = iter(tqdm(self._mine, title, unit="photo", leave=False, mininterval=2, disable=silent))
        while batch := [self._view(photo, masked) for photo in islice(photos, _BATCH)]:
            file.add(network.pooled(batch).cpu().numpy())
        features = file.gathered(team)
        try:
            if team.is_main:
                STATISTICS.save(path, {"features": torch.tensor(features)}, {"images": len(features)})
        except CannotWrite as error:
            _log.warning("warning: the real images' features are not cached. %s cache= moves the cache.", error)
        return features


def compare_sets(
    scores: Scores, name: str, network: Features, rows: Mapping[str, np.ndarray], real: RealSet | None, named: bool
) -> None:
    """Add a metric on sets to `scores`. Unless the `rows` have the truths, its floor is between `real`'s halves.

    A Fréchet distance that the user `named` is computed on any number of images, to be checked against another script.
    """
    how, outputs = on_sets(name), len(rows[MODEL_ROW])
    fewest = min(outputs, len(real.photos)) if real else outputs
    needed = 2 if named and how.enough else how.at_all
    if fewest < needed:
        scores.unavailable[name] = f"It needs at least {needed} outputs{' and real images' * bool(real)}."
        return
    if fewest < how.fewest:
        scores.warnings.append(f"{name} on only {fewest} images is no estimate, and reports and cards leave it out.")
    elif fewest < how.enough:
        scores.warnings.append(
            f"{name} is biased upwards and noisy on only {fewest} images; it wants {how.enough}. "
            "Compare it only on these same pairs."
        )
    truths = real.features(network, how.masked) if real else np.empty(0)
    values = how.measure(list(rows.values()), truths, network.network)
    for row, value in zip(rows, values, strict=True):
        scores.on_sets.setdefault(row, {})[name] = value
    if real:
        scores.real_sets[name] = real.describe()
    halves = real.halves(network, how.masked) if real and REAL_ROW not in rows else []
    if halves and min(map(len, halves)) >= needed:
        scores.on_sets.setdefault(REAL_ROW, {})[name] = how.measure(halves[1:], halves[0], network.network)[0]
