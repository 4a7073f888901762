"""The real images' side of a metric on sets, cached under a hash of the images, the weights and the protocol."""

import hashlib
import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tqdm import tqdm

from gpa.data.photos import Photo
from gpa.data.splits import choose_outfits
from gpa.errors import UserError
from gpa.evaluation.feature_set import FeatureSet
from gpa.evaluation.features import Features
from gpa.evaluation.protocols import Protocol
from gpa.formats import Format
from gpa.processes.team import Team
from gpa.storage import CannotWrite

STATISTICS = Format("statistics", version=2)  # 1 held moments, under other hashes; 2 holds each image's features
_BATCH = 16
_log = logging.getLogger(__name__)


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gpa"


def real_halves(
    photos: Sequence[Photo], network: Features, protocol: Protocol, cache: Path, team: Team
) -> list[FeatureSet]:
    """The photos' features in two halves that share no outfit, or alternately if there is only one outfit."""
    path, whole = cache / f"{network.name}-{_digest(photos, network, protocol, team)}.safetensors", FeatureSet()
    if team.is_main:
        with suppress(UserError):  # absent or damaged: it is computed again
            whole.add(STATISTICS.load(path)[0]["features"])
    if not (whole := whole.gathered(team)).count:
        whole = _compute(photos, network, protocol, team)
        if team.is_main and whole.count:
            _store(path, whole)
    outfits = {photo.outfit for photo in photos}
    chosen = choose_outfits(outfits, len(outfits) // 2)
    sides = [int(photo.outfit in chosen) if chosen else place % 2 for place, photo in enumerate(photos)]
    return [whole.select(n for n, side in enumerate(sides) if side == half) for half in (0, 1)]


def _digest(photos: Sequence[Photo], network: Features, protocol: Protocol, team: Team) -> str:
    mine = (photos[n] for n in team.share(len(photos)))
    digests = b"".join(hashlib.sha256(str(photo.framing).encode() + photo.content()).digest() for photo in mine)
    canvas = f"{protocol.describe()['canvas']}{protocol.network_size}{STATISTICS.version}"
    return hashlib.sha256(network.digest + canvas.encode() + b"".join(team.gather(digests))).hexdigest()[:32]


def _compute(photos: Sequence[Photo], network: Features, protocol: Protocol, team: Team) -> FeatureSet:
    features, mine = FeatureSet(), team.share(len(photos))
    title = f"{network.name} on the real photos (cached afterwards)"
    with tqdm(desc=title, total=len(mine), unit="photo", leave=False, mininterval=2, disable=not team.is_main) as bar:
        for start in range(0, len(mine), _BATCH):
            batch = [photos[n] for n in mine[start : start + _BATCH]]
            features.add(network.pooled([protocol.view(photo.image(), photo.framing) for photo in batch]))
            bar.update(len(batch))
    return features.gathered(team)


def _store(path: Path, features: FeatureSet) -> None:
    try:
        STATISTICS.save(path, {"features": features.rows(range(features.count))}, {"images": features.count})
    except CannotWrite as error:
        _log.warning("warning: the real images' features are not cached. %s cache= moves the cache.", error)
