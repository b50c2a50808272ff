"""Holds the names of millions of files in little more memory than their letters take."""

import array
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from transforms.storage.naming import NameAllocator, to_collision_key


class NameList:
    """This is a list of names that lie end to end in one buffer."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self._letters, self._bounds = bytearray(), array.array("Q", [0])
        for name in names:
            self._letters += name.encode()
            self._bounds.append(len(self._letters))

    def __len__(self) -> int:
        return len(self._bounds) - 1

    def __getitem__(self, index: int) -> str:
        return self._letters[self._bounds[index] : self._bounds[index + 1]].decode()

    def __iter__(self) -> Iterator[str]:
        return map(self.__getitem__, range(len(self)))

    def make_unique(self, taken: Collection[str] = ()) -> "NameList":
        """Return the names, with `~2`, `~3` and so on added to any whose collision key is taken.

        Only names that could collide are remembered: those with a repeated hash, or with a `~`.
        """
        hashes = np.fromiter((hash(to_collision_key(x)) for x in self), np.int64, len(self))
        ordered = np.sort(hashes)
        repeated = {*ordered[1:][ordered[1:] == ordered[:-1]].tolist(), *map(hash, taken)}
        allocator = NameAllocator(to_collision_key, taken=taken)
        return NameList(
            allocator.claim(name) if key_hash in repeated or "~" in name else name
            for name, key_hash in zip(self, hashes, strict=True)
        )


class NameSet:
    """This set keeps 8 bytes a name. It errs about once in 2**64 / len(names) questions, to yes."""

    def __init__(self, names: Iterable[str]) -> None:
        self._hashes = np.fromiter(map(hash, names), np.int64)
        self._hashes.sort()

    def __contains__(self, name: str) -> bool:
        index = self._hashes.searchsorted(wanted := hash(name))
        return bool(index < len(self._hashes) and self._hashes[index] == wanted)
