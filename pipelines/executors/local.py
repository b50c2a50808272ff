"""The local engine: one worker process for each core of this machine."""

import contextlib
import heapq
import math
import sys
import threading
from collections.abc import Iterator

from kpfcp_core.cores import count_usable_cores
from kpfcp_core.threads import allow_threads
from pipelines.executors import lean_imports
from pipelines.executors.beam_executor import BeamExecutor, BeamJob
from pipelines.executors.shard_claims import ShardClaims
from transforms.chain import Chain


class LocalExecutor(BeamExecutor):
    """Runs Beam's `FnApiRunner`. Only the driver imports Beam, which takes seconds.

    A job of one shard has nothing to distribute, so the driver does it without Beam.
    """

    needs_cancel = False

    def needs_beam(self, shards: dict[str, float]) -> bool:
        return len(shards) > 1 or bool(self.options.beam_args)

    def run_in_driver(self, chain: Chain, shards: dict[str, float]) -> None:
        lean_imports.keep_arrow_from_pandas(chain.write.schemas.values())
        chain.warm_up()
        for shard, threads in self._share_cores(shards).items():
            with allow_threads(threads):
                chain.run(shard)

    def prepare_driver(self, chain: Chain, shards: dict[str, float]) -> None:
        lean_imports.keep_arrow_from_pandas(chain.write.schemas.values())
        if not self.options.beam_args:  # a flag might need the rest of Beam
            lean_imports.import_beam_without_extras()
        from pipelines.executors import beam_internals

        # Where a fork is not safe, as with macOS's system libraries, Beam starts new processes.
        if sys.platform == "linux" and threading.active_count() == 1:
            count = min(self.count_local_workers(), len(shards))
            beam_internals.fork_workers(count, chain, ShardClaims(shards))

    @contextlib.contextmanager
    def open_job(self, chain: Chain, shards: dict[str, float]) -> Iterator[BeamJob]:
        from pipelines.executors import beam_internals

        beam_internals.listen_on_loopback()
        queues = balance_shards(shards, min(self.count_local_workers(), len(shards)))
        yield BeamJob(
            beam_internals.interleave_queues(queues),
            beam_internals.LocalShardFn(chain, self._share_cores(shards)),
            [*self.options.beam_args, f"--direct_num_workers={len(queues)}"],
            beam_internals.make_local_runner(),
        )

    def _share_cores(self, shards: dict[str, float]) -> dict[str, int]:
        return count_threads(shards, min(self.count_local_workers(), count_usable_cores()))


def count_threads(costs: dict[str, float], cores: int) -> dict[str, int]:
    """Return each shard's share of the cores, rounded up. In a large job, that is one thread."""
    total = sum(costs.values())
    shares = {shard: cost / total if total else 1 / len(costs) for shard, cost in costs.items()}
    return {shard: max(math.ceil(cores * share), 1) for shard, share in shares.items()}


def balance_shards(costs: dict[str, float], workers: int) -> list[list[str]]:
    """Return a queue of shards for each worker, with about the same cost in each."""
    loads = [(0.0, worker) for worker in range(workers)]
    queues: list[list[str]] = [[] for _ in range(workers)]
    for shard in sorted(costs, key=lambda shard: -costs[shard]):
        load, worker = loads[0]
        queues[worker].append(shard)
        heapq.heapreplace(loads, (load + costs[shard], worker))
    return queues
