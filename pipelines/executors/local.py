"""The local engine: one worker process for each core of this machine."""

import contextlib
import heapq
import sys
import threading
from collections.abc import Iterator

from pipelines.executors.beam_executor import BeamExecutor, BeamJob
from transforms.chain import Chain


class LocalExecutor(BeamExecutor):
    """Runs Beam's `FnApiRunner`. Only the driver imports Beam, which takes seconds."""

    needs_cancel = False

    def fork_workers(self, chain: Chain, shard_count: int) -> None:
        from pipelines.executors import beam_internals

        # Where a fork is not safe, as with macOS's system libraries, Beam starts new processes.
        if sys.platform == "linux" and threading.active_count() == 1:
            beam_internals.fork_workers(min(self.count_local_workers(), shard_count), chain)

    @contextlib.contextmanager
    def open_job(self, chain: Chain, shards: dict[str, float]) -> Iterator[BeamJob]:
        from pipelines.executors import beam_internals

        beam_internals.listen_on_loopback()
        queues = balance_shards(shards, min(self.count_local_workers(), len(shards)))
        yield BeamJob(
            beam_internals.interleave_queues(queues),
            beam_internals.LocalShardFn(chain),
            [*self.options.beam_args, f"--direct_num_workers={len(queues)}"],
            beam_internals.make_local_runner(),
        )


def balance_shards(costs: dict[str, float], workers: int) -> list[list[str]]:
    """Return a queue of shards for each worker, with about the same cost in each."""
    loads = [(0.0, worker) for worker in range(workers)]
    queues: list[list[str]] = [[] for _ in range(workers)]
    for shard in sorted(costs, key=lambda shard: -costs[shard]):
        load, worker = loads[0]
        queues[worker].append(shard)
        heapq.heapreplace(loads, (load + costs[shard], worker))
    return queues
