"""Gives each Dask worker the chain once. In a DoFn, its weights would travel with every task."""

from __future__ import annotations

import contextlib
import math
import uuid
from collections.abc import Iterable, Iterator

import distributed

from pipelines.executors.runners import Runner
from transforms.chain import Chain
from transforms.dofns import ShardFn

# A worker keeps 35 kB of each task until the job ends, so beyond these, shards share a task.
_TASKS, _TASKS_A_CORE = 300, 32


class _Holder(distributed.WorkerPlugin):
    """The scheduler also hands a plugin to each worker that joins, or restarts, later."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain


class HeldShardFn(ShardFn):
    def __init__(self, plugin: str, protocols: Iterable[str] = ()) -> None:
        self._plugin, self._protocols = plugin, tuple(sorted(protocols))

    def chain(self) -> Chain:
        chain: Chain = distributed.get_worker().plugins[self._plugin].chain
        return chain


@contextlib.contextmanager
def holding(runner: Runner, chain: Chain, shards: int) -> Iterator[tuple[ShardFn, list[str]]]:
    """Yields the DoFn, and flags for Beam. With no scheduler named, it starts a local cluster."""
    with contextlib.ExitStack() as stack:
        address, file = runner.dask_scheduler
        flags = []
        if not (address or file):
            cluster = distributed.LocalCluster(
                n_workers=runner.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                worker_dashboard_address="127.0.0.1:0",
            )
            address = stack.enter_context(cluster).scheduler_address
            flags = [f"--dask_client_address={address}"]
        client = distributed.Client(address, scheduler_file=file, set_as_default=False)
        name = f"kpfcp-{uuid.uuid4().hex}"
        stack.enter_context(client).register_plugin(_Holder(chain), name)
        stack.callback(client.unregister_worker_plugin, name)
        if not any(x.startswith("--dask_npartitions") for x in runner.launch.beam_args):
            tasks = max(_TASKS, _TASKS_A_CORE * sum(client.nthreads().values()))
            flags.append(f"--dask_partition_size={math.ceil(shards / tasks)}")
        yield HeldShardFn(name, runner.protocols), flags
