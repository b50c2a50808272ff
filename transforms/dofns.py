"""The DoFns, and the graph that every job runs on every runner."""

from __future__ import annotations

import functools
import pickle
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import threadpoolctl

from transforms.chain import Chain, Shard
from transforms.utterance import Step, Utterance


class ShardCoder(beam.coders.Coder):
    """Runners sample elements' sizes, which by default means copying all of their audio."""

    def encode(self, value: Shard) -> bytes:
        return pickle.dumps(value)

    def decode(self, encoded: bytes) -> Any:
        return pickle.loads(encoded)

    def estimate_size(self, value: Shard) -> int:
        return sum(x.audio.nbytes for x in value.utterances if x.audio is not None)


beam.coders.registry.register_coder(Shard, ShardCoder)


@functools.cache
def _use_one_thread() -> None:
    threadpoolctl.threadpool_limits(1)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)


class LoadFn(beam.DoFn):
    def __init__(self, chain: Chain) -> None:
        self._chain = chain

    def setup(self) -> None:
        for step in self._chain.steps:
            step.warm_up()
        _use_one_thread()

    def process(self, name: str) -> Iterator[Shard]:
        if name and (shard := self._chain.open(name)):  # empty names pad the workers' queues
            yield shard


class StepFn(beam.DoFn):
    """Applies a step to an utterance, or to each of a shard's."""

    def __init__(self, step: Step) -> None:
        self._step = step

    def process(self, element: Any) -> Iterator[Any]:
        if isinstance(element, Utterance):
            yield self._step(element)
        else:
            yield Shard(element.name, [self._step(x) for x in element.utterances])


class WriteFn(beam.DoFn):
    def __init__(self, chain: Chain) -> None:
        self._write = chain.write

    def process(self, shard: Shard) -> Iterator[str]:
        self._write.shard(shard.name, shard.utterances)
        yield shard.name


@dataclass(eq=False)
class RunShards(beam.PTransform):
    """Shard names in, shard names out: one chain with one leaf, and no shuffle within it."""

    chain: Chain

    def expand(self, names: beam.PCollection) -> beam.PCollection:
        shards = names | "Load" >> beam.ParDo(LoadFn(self.chain))
        for step in self.chain.steps:
            shards |= step.label >> beam.ParDo(StepFn(step)).with_output_types(Shard)
        return shards | "Write" >> beam.ParDo(WriteFn(self.chain))
