"""Fingerprints of photos: 256 bits each, which recognise a photo but cannot show it.

A fingerprint is a perceptual hash. It survives a new name, format, size or JPEG quality, and plain bars on any side.
It does not survive a crop into the figure, a mirroring or a change of colours.
"""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy.fft import dctn

from gpa.data.canvas import Box
from gpa.data.figures import Figure
from gpa.data.photos import Photo
from gpa.data.sampling import spread
from gpa.data.splits import GroupedSplit, Split
from gpa.data.video.store import Frame
from gpa.errors import UserError

BYTES = 32
Fingerprints = NDArray[np.uint8]
"""(N, BYTES)."""
NO_FINGERPRINTS: Fingerprints = np.empty((0, BYTES), np.uint8)

_MOST_DIFFERING_BITS = 36  # copies differ in about 10, and DeepFashion's most alike photos in over 50
_MOST_FRAMES = 20_000  # of all clips together, though each clip has at least its first taken
_WORKING_SIZE, _THUMBNAIL_SIZE, _FREQUENCIES = 128, 32, 12
_CONTRASTS = (20, 28, 38, 50, 64, 82, 104, 130)  # in grey levels: a row or column with less is margin


def fingerprint_all(photos: Sequence[Photo]) -> Fingerprints:
    """The fingerprints of those photos that can be read."""
    with ThreadPoolExecutor() as pool:
        return np.concatenate([NO_FINGERPRINTS, *pool.map(partial(_fingerprints, every_crop=False), photos)])


def representatives(split: Split) -> Sequence[Photo]:
    """The photos whose fingerprints stand for a split: all, but only some frames of a clip and one drawn figure."""
    if not isinstance(split, GroupedSplit) or not isinstance(first := split.photos[0], Frame | Figure):
        return split.photos
    each = max(1, _MOST_FRAMES // len(split.groups)) if isinstance(first, Frame) else 1
    return [photo for group in split.groups for photo in spread(group.photos, each)]


def recognise(photos: Sequence[Photo], known: Fingerprints) -> list[bool]:
    """Whether each photo is among the `known`. A frame also is if its clip's first, or another that is given, is."""
    files: dict[Path, dict[str, Photo]] = defaultdict(dict)
    for photo in photos:
        first = Frame(photo.path, photo.outfit, 0, photo.size) if isinstance(photo, Frame) else photo
        files[photo.path] |= {first.stem: first, photo.stem: photo}
    known_words = np.ascontiguousarray(known.view(np.uint64).T)

    def is_known(photo: Photo) -> bool:
        words = _fingerprints(photo, every_crop=True).view(np.uint64)
        differing_bits = np.bitwise_count(words[:, :, None] ^ known_words).sum(1, dtype=np.uint16)
        return bool((differing_bits <= _MOST_DIFFERING_BITS).any())

    with ThreadPoolExecutor() as pool:
        found = dict(zip(files, pool.map(lambda file: any(map(is_known, file.values())), files.values()), strict=True))
    return [found[photo.path] for photo in photos]


def _fingerprints(photo: Photo, every_crop: bool) -> Fingerprints:
    """A photo's fingerprint without its margins, or none if it cannot be read.

    Where the margins end is a matter of contrast. The crop that depends least on it is stored, and a search tries all.
    """
    if isinstance(photo, Figure):  # it follows from its outfit's name, and drawing it takes longer
        return np.frombuffer(hashlib.sha256(photo.outfit.encode()).digest(), np.uint8)[None]
    try:
        image = photo.image(max(1, min(photo.size) // _WORKING_SIZE))
    except UserError:
        return NO_FINGERPRINTS
    image = image.reduce(max(1, min(image.size) // _WORKING_SIZE))
    crops = _crops(np.asarray(image.convert("L")))
    chosen = set(crops) if every_crop else [_steadiest(crops)]
    return np.stack([_hash(image.resize((_THUMBNAIL_SIZE,) * 2, Image.Resampling.BILINEAR, box)) for box in chosen])


def _crops(grey: NDArray[np.uint8]) -> list[Box]:
    """For each of the contrasts, what is left of an image once no plainer row or column can be cut from its edge."""
    crops, box = [], (0, 0, grey.shape[1], grey.shape[0])
    for contrast in _CONTRASTS:
        before = None
        while box != before:  # without its bars, a row may be plain too
            left, top, right, bottom = before = box
            inside = grey[top:bottom, left:right]
            columns, rows = (np.flatnonzero(np.ptp(inside, axis) >= contrast).tolist() for axis in (0, 1))
            if columns and rows:
                box = left + columns[0], top + rows[0], left + columns[-1] + 1, top + rows[-1] + 1
        crops.append(box)
    return crops


def _steadiest(crops: list[Box]) -> Box:
    """The crop whose two neighbours in the list differ least, for its size."""
    edges = np.array(crops)
    sizes = np.tile(edges[1:-1, 2:] - edges[1:-1, :2], 2)
    return crops[1 + (np.abs(edges[2:] - edges[:-2]) / sizes).sum(1).argmin()]


def _hash(thumbnail: Image.Image) -> NDArray[np.uint8]:
    """The signs of fixed random projections of the thumbnail's low frequencies (SimHash)."""
    colours = np.asarray(thumbnail.convert("YCbCr"), np.float32) - 128
    spectrum = dctn(colours, axes=(0, 1), norm="ortho")[:_FREQUENCIES, :_FREQUENCIES]
    # Amplitudes fall with the frequency. Evened out, a garment's pattern and colour count beside the silhouette.
    frequency = np.hypot(*np.ogrid[:_FREQUENCIES, :_FREQUENCIES])
    evened = spectrum * (0.5 + frequency[..., None]) * (1, 3, 3)
    return np.packbits(_projections() @ evened.ravel() > 0)


@cache
def _projections() -> NDArray[np.float64]:
    """Random signs (bits, features) that no library's release can change, since model files depend on them."""
    bits = np.unpackbits(np.frombuffer(hashlib.shake_256(b"gpa").digest(BYTES * 3 * _FREQUENCIES**2), np.uint8))
    return bits.reshape(8 * BYTES, -1) * 2.0 - 1
