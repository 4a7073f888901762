"""Choices that look random or even, and are the same in every run and release."""

import hashlib
from collections.abc import Sequence
from typing import TypeVar

T = TypeVar("T")


def stable_hash(name: str) -> int:
    """A 64-bit hash of a name. Unlike `hash`, it is the same in every process."""
    return int.from_bytes(hashlib.sha256(name.encode(errors="surrogatepass")).digest()[:8])


def spread(items: Sequence[T], count: int) -> list[T]:
    """At most `count` of the items at even steps, which tend to show different outfits."""
    count = min(count, len(items))
    return [items[index * len(items) // count] for index in range(count)]
