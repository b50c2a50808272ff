"""Lets a local worker that has finished its own shards take on those of slower workers."""

import mmap
from collections.abc import Iterator


class ShardClaims:
    """Records which shards have been started, in memory that forks share.

    There is no lock, which a killed worker would hold for ever. Two workers that claim a shard in
    the same instant both run it, and that does no harm.
    """

    def __init__(self, costs: dict[str, float]) -> None:
        costliest_first = sorted(costs, key=lambda shard: -costs[shard])
        self._places = {shard: place for place, shard in enumerate(costliest_first)}
        self._started = mmap.mmap(-1, len(costs))

    def claim(self, shard: str) -> bool:
        """Mark a shard as started, and return whether the caller is the first to do so."""
        place = self._places[shard]
        was_started, self._started[place] = self._started[place], 1
        return not was_started

    def iter_unclaimed(self) -> Iterator[str]:
        return (shard for shard, place in self._places.items() if not self._started[place])
