"""The DoFns, for users' own pipelines and for jobs."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace

import apache_beam as beam
import threadpoolctl
from apache_beam.metrics import Metrics

from kpfcp_core.launcher import PrefersOurPackages
from kpfcp_core.weights import load_weights
from transforms.chain import Chain
from transforms.steps.dereverb import Analyse, Enhance
from transforms.steps.load import caching_inputs
from transforms.steps.method_set import MethodSet
from transforms.steps.on_demand import LoadOnDemand
from transforms.storage.faults import MissingClientError
from transforms.storage.locations import require_clients
from transforms.utterance import Step, Utterance


@functools.cache
def _use_one_thread() -> None:
    threadpoolctl.threadpool_limits(1)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)


class UtteranceFn(beam.DoFn):
    """Works on utterances in a user's own pipeline. A bundle runs as a command's shard does.

    So neighbouring inputs share their open file, and one thread keeps the rounding the same.
    """

    _bundle: contextlib.ExitStack | None = None

    def start_bundle(self) -> None:
        self._bundle = contextlib.ExitStack()
        self._bundle.enter_context(threadpoolctl.threadpool_limits(1))
        self._bundle.enter_context(caching_inputs())

    def finish_bundle(self) -> None:
        self.teardown()

    def teardown(self) -> None:
        if self._bundle:  # after an error, the bundle was not finished
            self._bundle.close()
        self._bundle = None


@beam.typehints.with_input_types(Utterance)
@beam.typehints.with_output_types(Utterance)
class StepFn(UtteranceFn):
    """Applies some steps to each utterance. One that fails keeps its columns, for a `Filter`."""

    def __init__(self, *steps: Step) -> None:
        self._steps = steps

    def setup(self) -> None:
        for step in self._steps:
            step.warm_up()

    def process(self, utterance: Utterance) -> Iterator[Utterance]:
        result = utterance
        for step in self._steps:
            result = step(result)
        if result.failure:
            result = replace(result, columns=utterance.columns, item=utterance.item)
        yield result


class DereverberateFn(StepFn):
    """Runs some methods. The shipped weights stay out of the graph, since every worker has them.

    Beam takes seconds to compress them, and Dask would send them with each task.
    """

    def __init__(self, methods: MethodSet) -> None:
        super().__init__()
        self._digest = methods.digest
        is_shipped = self._digest == load_weights().digest
        self._methods = replace(methods, weights=b"") if is_shipped else methods

    def setup(self) -> None:
        methods = replace(self._methods, weights=self._methods.weights or _read_shipped_weights())
        if methods.digest != self._digest:
            raise RuntimeError("this worker's kpfcp ships other weights: install the launcher's")
        self._steps = (LoadOnDemand(), Analyse(methods), Enhance(methods))
        super().setup()


@functools.cache
def _read_shipped_weights() -> bytes:
    return load_weights().to_bytes()


class ShardFn(PrefersOurPackages, beam.DoFn):
    """Takes a shard through all of a job's steps, and counts the milliseconds of each.

    It is a job's only stage. With one stage for each step, each would pass on hours of audio.
    A worker that lacks the package for one of `protocols` fails before its first shard.
    """

    def __init__(self, chain: Chain | None, protocols: Iterable[str] = ()) -> None:
        self._chain, self._protocols = chain, sorted(protocols)

    def get_chain(self) -> Chain:
        """Return the job's steps. Override this if they reach workers apart from the DoFn."""
        assert self._chain is not None
        return self._chain

    def setup(self) -> None:
        try:
            require_clients(f"{protocol}://" for protocol in self._protocols)
        except MissingClientError as error:
            # The driver reports the innermost of our errors, so that one is left out.
            raise MissingClientError(f"on a worker, {error}") from error.__cause__
        self.get_chain().warm_up()
        _use_one_thread()

    def process(self, shard: str) -> Iterator[str]:
        seconds = self.get_chain().run(shard)
        for stage in seconds:
            Metrics.counter("kpfcp", f"{stage}_ms").inc(round(1000 * seconds[stage]))
        yield shard
