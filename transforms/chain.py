"""Running a job's steps on a shard, one utterance at a time, from file to rows."""

import logging
from dataclasses import dataclass, replace

from schemas.records import Failure, Item
from transforms import storage
from transforms.isolation import find_crashes
from transforms.stages import StageError, StageTimer, enter_stage, use_timer
from transforms.steps.load import Load, caching_inputs, start_utterance
from transforms.steps.write import Write
from transforms.storage.shard_writer import ShardWriter, UtteranceRows
from transforms.utterance import Step, make_failure

_TRIES_BEFORE_ISOLATION = 2


@dataclass(frozen=True)
class Chain:
    """A chain is all that a worker does to a shard's items."""

    load: Load
    steps: tuple[Step, ...]
    write: Write

    @property
    def label(self) -> str:
        return ", ".join([self.load.label, *(step.label for step in self.steps), self.write.label])

    def warm_up(self) -> None:
        """Load the steps' models, so that one that cannot load stops the job and fails no row."""
        for step in self.steps:
            step.warm_up()

    def process(self, item: Item) -> UtteranceRows | Failure:
        utterance = start_utterance(item)
        for step in (self.load, *self.steps):
            utterance = step(utterance)
        try:
            with enter_stage(self.write.stage):
                return utterance.failure or self.write.build_rows(utterance)
        except StageError as error:
            return make_failure(item, error.stage, str(error), missing=error.missing)

    def run(self, shard: str) -> dict[str, float]:
        """Do what is left of a shard, and return the seconds spent in each stage."""
        dataset = self.write.dataset
        if storage.exists(dataset.get_record_url("done", shard)):
            return {}  # runners repeat work after a loss
        settled = dataset.read_settled(shard)
        items = _group_by_file(dataset.read_items(shard), skipped=settled.ids)
        isolate = self._count_try(shard) > _TRIES_BEFORE_ISOLATION
        crashes = find_crashes(self.process, items) if isolate else {}
        with (
            use_timer(StageTimer()) as clock,
            ShardWriter(dataset, shard, self.write.schemas, settled) as writer,
        ):
            with caching_inputs():
                for item in items:
                    try:
                        result = crashes.get(item.id) or self.process(item)
                        writer.add(self._note_left_audio(item, result))
                    except storage.AccessRefusedError as error:
                        writer.postpone(item.id, str(error))
            clock.switch(self.write.stage)
            writer.publish()
            clock.switch("")
        dataset.report_shard_done(shard)
        times = ", ".join(f"{stage} {seconds:.2f} s" for stage, seconds in clock.seconds.items())
        logging.getLogger(__name__).info("Shard %s: %s", shard, times)
        return dict(clock.seconds)

    def _note_left_audio(
        self, item: Item, result: UtteranceRows | Failure
    ) -> UtteranceRows | Failure:
        """Record a file in a failed item's place. It is ours, or planning would have refused."""
        if not isinstance(result, Failure):
            return result
        dataset = self.write.dataset
        paths = self.write.audio_files.list_paths(item.id, item.copy_as)
        if any(storage.exists(f"{dataset.url}/{x}") for x in paths):
            return replace(result, left_audio=True)
        return result

    def _count_try(self, shard: str) -> int:
        url = self.write.dataset.get_record_url("tries", shard)
        try:
            tries = int(storage.read(url)) + 1
        except (FileNotFoundError, ValueError):
            tries = 1
        storage.write_unsynced(url, str(tries).encode(), self.write.dataset.scratch)
        return tries


def _group_by_file(items: list[Item], skipped: set[str]) -> list[Item]:
    """Put a recording's segments together, so that one copy of it serves them all."""
    groups: dict[str, list[Item]] = {}
    for item in items:
        if item.id not in skipped:
            file = item.table if item.table and item.audio_column else item.source
            groups.setdefault(file, []).append(item)
    return [item for group in groups.values() for item in group]
