"""Looks up millions of values by their 64-bit hashes, in a few bytes of memory each."""

from collections.abc import Hashable, Iterable

import numpy as np
from numpy.typing import NDArray

IntArray = NDArray[np.int64]


def hash_each(values: Iterable[Hashable]) -> IntArray:
    """Hash values with Python's `hash`, whose results hold only within this process."""
    return np.fromiter(map(hash, values), np.int64)


class HashIndex:
    """Finds the positions of hashes in an array, by binary search."""

    def __init__(self, hashes: IntArray) -> None:
        self._order = np.argsort(hashes, kind="stable").astype(np.int32)
        self._sorted = hashes[self._order]

    def find(self, hashes: IntArray) -> IntArray:
        """Return the first position of each hash, or -1."""
        if not len(self._sorted):
            return np.full(len(hashes), -1)
        at = np.searchsorted(self._sorted, hashes).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[at] == hashes, self._order[at], -1).astype(np.int64)
