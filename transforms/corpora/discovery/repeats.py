"""Counting repeats among millions of values, at 8 bytes each. A `set` would take 100."""

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray


class RepeatCounter:
    def __init__(self) -> None:
        self._runs: list[NDArray[np.int64]] = []
        """These are sorted hashes. Each run is longer than the next, so there are few."""

    def count(self, values: Sequence[Hashable]) -> list[int]:
        """Return how often each value has now been seen: 1 for a new one."""
        hashes = np.fromiter(map(hash, values), np.int64, len(values))
        order = np.argsort(hashes, kind="stable")
        run = hashes[order]
        counts = 1 + np.arange(len(run)) - np.searchsorted(run, run)
        for earlier in self._runs:
            counts += np.searchsorted(earlier, run, "right") - np.searchsorted(earlier, run)
        while self._runs and len(self._runs[-1]) <= len(run):
            run = np.concatenate([self._runs.pop(), run])
            run.sort(kind="stable")
        self._runs.append(run)
        return list(counts[np.argsort(order)].tolist())
