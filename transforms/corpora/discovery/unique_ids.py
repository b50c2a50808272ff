"""Keeps millions of ids unique. An id that is taken gains `~2`, `~3` and so on."""

import array
import bisect
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from transforms.storage.naming import to_collision_key


def hash_ids(names: Iterable[str], as_files: bool) -> list[int]:
    """Hash each id, so that two that cannot both be used get the same value."""
    return list(map(hash, map(to_collision_key, names) if as_files else names))


class IdAllocator:
    """Hands out ids: `reserve` the dataset's, `grant` the requested ones, then `add_suffix`."""

    def __init__(self, *, as_files: bool) -> None:
        self._as_files = as_files
        self._taken = array.array("q")
        self._last_suffix: dict[int, int] = {}

    def reserve(self, names: Iterable[str]) -> None:
        self._taken.fromlist(hash_ids(names, self._as_files))

    def grant(self, id_hashes: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Return which inputs get the id that they ask for, so a suffixed `a~2` displaces none."""
        hashes = np.concatenate([np.frombuffer(self._taken, np.int64), id_hashes])
        order = np.argsort(hashes, kind="stable")
        hashes = hashes[order]
        is_first = np.concatenate([[True], hashes[1:] != hashes[:-1]])
        granted = np.zeros(len(hashes), bool)
        granted[order] = is_first
        self._taken = array.array("q", hashes[is_first].tobytes())
        return granted[len(hashes) - len(id_hashes) :]

    def add_suffix(self, wanted: str, id_hash: int) -> str:
        """Return the wanted id with the first suffix that is free."""
        for number in itertools.count(self._last_suffix.get(id_hash, 1) + 1):
            (candidate,) = hash_ids([name := f"{wanted}~{number}"], self._as_files)
            at = bisect.bisect_left(self._taken, candidate)
            if at == len(self._taken) or self._taken[at] != candidate:
                break
        self._last_suffix[id_hash] = number
        return name


def rename_repeats(ids: Sequence[str], splits: Sequence[int] | None = None) -> dict[int, str]:
    """Return, by position, the id that a new dataset gives to each input whose own is taken.

    As in planning, suffixes are handed out split by split, in the order of the splits' numbers.
    """
    if not ids:
        return {}
    allocator, hashes = IdAllocator(as_files=False), hash_ids(ids, as_files=False)
    repeats = np.flatnonzero(~allocator.grant(np.array(hashes, np.int64))).tolist()
    if splits:
        repeats.sort(key=splits.__getitem__)
    return {at: allocator.add_suffix(ids[at], hashes[at]) for at in repeats}
