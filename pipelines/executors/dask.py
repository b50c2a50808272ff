"""The Dask engine: a cluster that the flags name, or else one that it starts on this machine."""

from __future__ import annotations

import contextlib
import importlib.util
import math
import os
import uuid
from collections.abc import Iterable, Iterator

import apache_beam
import distributed
from apache_beam.runners.dask.dask_runner import DaskRunner
from packaging.version import Version

from kpfcp_core.errors import InputError
from kpfcp_core.launcher import PrefersOurPackages, prefer_our_packages
from pipelines.executors.beam_executor import BeamExecutor, BeamJob
from pipelines.job_options import JobError
from transforms import storage
from transforms.chain import Chain
from transforms.dofns import ShardFn
from transforms.storage.locations import get_protocol, require_clients

# A worker keeps 35 kB of each task until the job ends, so beyond these, shards share a task.
_MAX_TASKS, _MAX_TASKS_PER_CORE = 300, 32
_PATHS_TO_PROBE = 8
_OLDEST_BEAM = Version("2.71")  # older ones pass every pipeline option to Dask's client


class _ChainPlugin(PrefersOurPackages, distributed.WorkerPlugin):
    """Gives each worker the chain once, even one that joins or restarts later."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain


class _PluginShardFn(ShardFn):
    """Takes the chain from the plugin. In the DoFn, its weights would travel with every task."""

    def __init__(self, plugin_name: str, protocols: Iterable[str]) -> None:
        super().__init__(None, protocols)
        self._plugin_name = plugin_name

    def get_chain(self) -> Chain:
        return distributed.get_worker().plugins[self._plugin_name].chain


class DaskExecutor(BeamExecutor):
    """Runs Beam's `DaskRunner`."""

    def _get_scheduler(self) -> tuple[str | None, str | None]:
        """Return the scheduler's address and its file."""
        address, file = map(self.get_flag, ["dask_client_address", "dask_scheduler_file"])
        return address or None, file or None

    def check_workers(self, urls: list[str]) -> None:
        if Version(apache_beam.__version__) < _OLDEST_BEAM:
            raise InputError(
                f"DaskRunner needs Beam {_OLDEST_BEAM} or later, not {apache_beam.__version__}: "
                "run `pip install '.[dask]'`, in another environment than Flink's"
            )
        address, file = self._get_scheduler()
        if not (address or file):
            return
        try:
            with distributed.Client(
                address, scheduler_file=file, timeout=10, set_as_default=False
            ) as client:
                _check_packages(client, urls)
                _check_paths(client, list(filter(storage.is_local, urls)))
        except OSError as error:
            raise JobError(f"cannot reach the Dask scheduler {address or file}: {error}") from error

    @contextlib.contextmanager
    def open_job(self, chain: Chain, shards: dict[str, float]) -> Iterator[BeamJob]:
        with contextlib.ExitStack() as stack:
            address, file = self._get_scheduler()
            flags = list(self.options.beam_args)  # ours go before these, since the last one wins
            if not (address or file):
                cluster = distributed.LocalCluster(
                    n_workers=self.count_local_workers(),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    worker_dashboard_address="127.0.0.1:0",
                )
                address = stack.enter_context(cluster).scheduler_address
                flags.insert(0, f"--dask_client_address={address}")
            client = distributed.Client(address, scheduler_file=file, set_as_default=False)
            name = f"kpfcp-{uuid.uuid4().hex}"
            stack.enter_context(client).register_plugin(_ChainPlugin(chain), name)
            stack.callback(client.unregister_worker_plugin, name)
            if not self.get_flag("dask_npartitions"):
                tasks = max(_MAX_TASKS, _MAX_TASKS_PER_CORE * sum(client.nthreads().values()))
                flags.insert(0, f"--dask_partition_size={math.ceil(len(shards) / tasks)}")
            yield BeamJob(list(shards), _PluginShardFn(name, self.protocols), flags, DaskRunner())


def _check_packages(client: distributed.Client, urls: list[str]) -> None:
    for worker, spec in client.run(importlib.util.find_spec, "kpfcp_core").items():
        if spec is None:
            raise InputError(f"kpfcp is not installed on the Dask worker {worker}")
    one_per_protocol = list({get_protocol(url): url for url in urls}.values())
    for call in ([prefer_our_packages], [require_clients, one_per_protocol]):
        for worker, error in client.run(*call, on_error="return").items():
            if error:
                raise InputError(f"on the Dask worker {worker}, {error}")


def _check_paths(client: distributed.Client, paths: list[str]) -> None:
    for path in filter(os.path.exists, [*paths[:: len(paths) // _PATHS_TO_PROBE + 1], *paths[-1:]]):
        for worker, exists in client.run(os.path.exists, path).items():
            if not exists:
                raise InputError(
                    f"the Dask worker {worker} cannot reach the local path {path}: "
                    "use a URL such as s3://bucket/folder, or a shared file system"
                )
