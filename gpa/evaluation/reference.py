"""The real images' side of a Fréchet distance, cached under a hash of the images, the weights and the protocol."""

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
from gpa.evaluation.features import Features
from gpa.evaluation.frechet import Moments
from gpa.evaluation.protocols import Protocol
from gpa.processes.team import Team
from gpa.storage import CannotWrite, Format

STATISTICS = Format("statistics", version=1)
_BATCH = 16
_log = logging.getLogger(__name__)


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gpa"


def real_halves(
    photos: Sequence[Photo], network: Features, protocol: Protocol, cache: Path, team: Team
) -> list[Moments]:
    """The statistics of two halves that share no outfit, or of alternate photos if there is only one outfit."""
    outfits = {photo.outfit for photo in photos}
    chosen = choose_outfits(outfits, len(outfits) // 2)
    sides = [int(photo.outfit in chosen) if chosen else place % 2 for place, photo in enumerate(photos)]
    mine = team.share(len(photos))
    digests = [hashlib.sha256(f"{sides[n]}{photos[n].framing}".encode() + photos[n].content()).digest() for n in mine]
    everything = b"".join(sorted(digest for part in team.gather(digests) for digest in part))
    key = hashlib.sha256(network.digest + f"{protocol.canvas}{protocol.network_size}".encode() + everything)
    path, stored = cache / f"{network.name}-{key.hexdigest()[:32]}.safetensors", None
    with suppress(UserError):  # absent or damaged: it is computed again
        stored = STATISTICS.load(path)[0] if team.is_main else None
    if stored := team.gather(stored)[0]:
        return [Moments([stored[name]]) for name in "ab"]

    halves = [Moments(), Moments()]
    for start in tqdm(range(0, len(mine), _BATCH), "Real images", leave=False, disable=None if team.is_main else True):
        places = mine[start : start + _BATCH]
        features = network.pooled([protocol.view(photos[n].image(), photos[n].framing) for n in places])
        for n, row in zip(places, features, strict=True):
            halves[sides[n]].add(row[None])
    halves = [Moments(team.gather(half.factor)) for half in halves]
    if team.is_main:
        try:
            STATISTICS.save(path, {"a": halves[0].factor, "b": halves[1].factor}, {"images": len(photos)})
        except CannotWrite as error:
            _log.warning("warning: the real images' statistics are not cached. %s cache= moves the cache.", error)
    return halves
