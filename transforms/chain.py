"""A job's steps, and a shard's way through them: one utterance at a time, from file to rows."""

from __future__ import annotations

from dataclasses import dataclass

from schemas.records import Failure, Item
from transforms import storage
from transforms.corpora.containers import embedded_audio
from transforms.isolation import find_crashes
from transforms.stages import Clock, StageError, in_stage, timed_by
from transforms.steps.load import Load, start_utterance
from transforms.steps.write import Write
from transforms.storage import copies, parquet
from transforms.storage.shard_writer import Rows, ShardWriter
from transforms.utterance import Step, failure_of

_TRIES_BEFORE_CARE = 2


@dataclass(frozen=True)
class Chain:
    load: Load
    steps: tuple[Step, ...]
    write: Write

    @property
    def label(self) -> str:
        return ", ".join([self.load.label, *(step.label for step in self.steps), self.write.label])

    def process(self, item: Item) -> Rows | Failure:
        utterance = start_utterance(item)
        for step in (self.load, *self.steps):
            utterance = step(utterance)
        try:
            with in_stage(self.write.stage):
                return utterance.failure or self.write.build_rows(utterance)
        except StageError as error:
            return failure_of(item, error.stage, str(error), missing=error.missing)

    def run(self, shard: str) -> dict[str, float]:
        """Do what is left of a shard. Returns the seconds spent, by stage."""
        dataset = self.write.dataset
        if storage.exists(dataset.record("done", shard)):  # runners repeat work after a loss
            return {}
        settled = dataset.settled(shard)
        items = _by_file(dataset.items(shard), leaving_out=settled.ids)
        careful = self._count_try(shard) > _TRIES_BEFORE_CARE
        crashes = find_crashes(self.process, items) if careful else {}
        parquet.clear_cache()  # the table may have changed since this worker last read it
        embedded_audio.close_cached_archive()
        with (
            timed_by(Clock()) as clock,
            copies.keeping(),
            ShardWriter(dataset, shard, self.write.schemas, settled) as writer,
        ):
            for item in items:
                try:
                    writer.add(crashes.get(item.id) or self.process(item))
                except storage.AccessRefusedError as error:
                    writer.postpone(item.id, str(error))
            parquet.clear_cache()
            embedded_audio.close_cached_archive()
            clock.switch(self.write.stage)
            writer.publish()
            clock.switch("")
        dataset.report_shard_done(shard)
        return dict(clock.seconds)

    def _count_try(self, shard: str) -> int:
        url = self.write.dataset.record("tries", shard)
        try:
            tries = int(storage.read(url)) + 1
        except (FileNotFoundError, ValueError):
            tries = 1
        storage.write_unsynced(url, str(tries).encode(), self.write.dataset.scratch)
        return tries


def _by_file(items: list[Item], leaving_out: set[str]) -> list[Item]:
    """A recording's segments together, so that one copy of it serves them all."""
    groups: dict[str, list[Item]] = {}
    for item in items:
        if item.id not in leaving_out:
            groups.setdefault(item.table or item.source, []).append(item)
    return [item for group in groups.values() for item in group]
