"""The DoFns, and the graph that every job runs on every runner."""

from __future__ import annotations

import functools
import logging
import sys
from collections.abc import Iterator
from dataclasses import dataclass

import apache_beam as beam
import threadpoolctl
from apache_beam.metrics import Metrics

from transforms.chain import Chain
from transforms.utterance import Step, Utterance


@functools.cache
def _use_one_thread() -> None:
    threadpoolctl.threadpool_limits(1)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)


class StepFn(beam.DoFn):
    """Applies one step to each utterance, in a user's own pipeline."""

    def __init__(self, step: Step) -> None:
        self._step = step

    def process(self, utterance: Utterance) -> Iterator[Utterance]:
        yield self._step(utterance)


class ShardFn(beam.DoFn):
    """Takes a shard through all of a job's steps, and counts the milliseconds of each."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain

    def setup(self) -> None:
        for step in self._chain.steps:
            step.warm_up()
        _use_one_thread()

    def process(self, name: str) -> Iterator[str]:
        if not name:  # empty names pad the workers' queues
            return
        seconds = self._chain.run(name)
        for stage, spent in seconds.items():
            Metrics.counter("kpfcp", f"{stage}_ms").inc(round(1000 * spent))
        logging.info("Shard %s: %s", name, ", ".join(f"{x} {seconds[x]:.2f} s" for x in seconds))
        yield name


@dataclass(eq=False)
class RunShards(beam.PTransform):
    """Shard names in, shard names out, in one stage that is named after the steps within it.

    Stages of their own would each have to hand on a whole shard, which may be hours of audio.
    """

    chain: Chain

    def expand(self, names: beam.PCollection) -> beam.PCollection:
        return names | self.chain.label >> beam.ParDo(ShardFn(self.chain))
