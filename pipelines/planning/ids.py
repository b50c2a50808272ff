"""Ids that never collide, among millions. One that is taken gains `~2`, `~3` and so on."""

from __future__ import annotations

import array
import bisect
import itertools
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from transforms.storage.naming import file_slot


def slots_of(names: Iterable[str], as_files: bool) -> list[int]:
    """Hash each id, so that two that cannot both be used get the same value."""
    return list(map(hash, map(file_slot, names) if as_files else names))


class Ids:
    """First `reserve` the dataset's ids, then `grant` the wanted ones, then `make_up` the rest."""

    def __init__(self, *, as_files: bool) -> None:
        self._as_files = as_files
        self._taken = array.array("q")
        self._last: dict[int, int] = {}

    def reserve(self, names: Iterable[str]) -> None:
        self._taken.fromlist(slots_of(names, self._as_files))

    def grant(self, slots: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Return which inputs get the id that they ask for, so a made-up `a~2` displaces none."""
        every = np.concatenate([np.frombuffer(self._taken, np.int64), slots])
        order = np.argsort(every, kind="stable")
        every = every[order]
        is_first = np.concatenate([[True], every[1:] != every[:-1]])
        granted = np.zeros(len(every), bool)
        granted[order] = is_first
        self._taken = array.array("q", every[is_first].tobytes())
        return granted[len(every) - len(slots) :]

    def make_up(self, wanted: str, slot: int) -> str:
        """Return the wanted id with the first suffix that is free."""
        for number in itertools.count(self._last.get(slot, 1) + 1):
            (free,) = slots_of([name := f"{wanted}~{number}"], self._as_files)
            at = bisect.bisect_left(self._taken, free)
            if at == len(self._taken) or self._taken[at] != free:
                break
        self._last[slot] = number
        return name
