"""A job's steps, and the shard that passes through them as one element."""

from __future__ import annotations

from dataclasses import dataclass

from schemas.records import Item
from transforms import storage
from transforms.isolation import find_crashes
from transforms.steps.load import Load, begin
from transforms.steps.write import Write
from transforms.storage import copies, parquet
from transforms.utterance import Step, Utterance, failed

_HELD_S = 240
_TRIES_BEFORE_CARE = 2


@dataclass(frozen=True, eq=False)
class Shard:
    """Utterances that are written together, so that no runner's bundles can split a file."""

    name: str
    utterances: list[Utterance]


@dataclass(frozen=True)
class Chain:
    load: Load
    steps: tuple[Step, ...]
    write: Write

    def open(self, name: str) -> Shard | None:
        """Load a shard, unless it is done: runners repeat work after losing a worker."""
        dataset = self.write.dataset
        if storage.exists(dataset.record("done", name)):
            return None
        items = dataset.items(name)
        parquet.forget()  # the table may have changed since this worker last read it
        crashes = self._rehearse(items) if self._count_try(name) > _TRIES_BEFORE_CARE else {}
        utterances, held_s = [], 0.0
        with copies.keeping():
            for item in items:
                utterance = begin(item, crowded=held_s > _HELD_S)
                if item.id in crashes:
                    utterance = failed(utterance, *crashes[item.id])
                utterances.append(utterance := self.load(utterance))
                if utterance.audio is not None:
                    held_s += utterance.audio.size / utterance.sample_rate
        parquet.forget()
        return Shard(name, utterances)

    def _count_try(self, name: str) -> int:
        url = self.write.dataset.record("tries", name)
        try:
            tries = int(storage.read(url)) + 1
        except FileNotFoundError:
            tries = 1
        self.write.dataset.write(url, str(tries).encode())
        return tries

    def _rehearse(self, items: list[Item]) -> dict[str, tuple[str, str]]:
        stages = [(step.stage, step.apply) for step in (self.load, *self.steps)]
        return find_crashes([*stages, ("write", self.write.prepare)], [begin(x) for x in items])
