"""The process that runs Beam. The supervisor starts it, and sends its orders on standard input.

It is a process of its own because the local runner can neither be stopped nor outlive a worker.
"""

from __future__ import annotations

import contextlib
import gc
import logging
import os
import pickle
import re
import shlex
import signal
import sys
import threading
import traceback
from collections.abc import Iterable
from typing import Any, NoReturn

from pipelines.executors.driver_config import FAILED, WORKER_DIED, DriverConfig
from pipelines.executors.runners import Runner

_YEAR_S = 365 * 24 * 3600  # the job server's time-out caps the whole job
_CONNECT_S = 60


class _Driver:
    def __init__(self, orders: DriverConfig, verdict: int) -> None:
        self._orders, self._verdict = orders, verdict
        self._result: Any = None
        self._held = contextlib.ExitStack()
        """What a cluster keeps for this job."""

    def run(self) -> NoReturn:
        try:
            forked = _fork_workers(self._orders)
            gc.enable()
            signal.signal(signal.SIGTERM, self._cancel)
            threading.excepthook = self._thread_died
            threading.Thread(target=self._follow_supervisor, daemon=True).start()
            logging.basicConfig(level=logging.INFO)
            self._result = _pipeline(self._orders, forked, self._held).run()
            state = self._result.wait_until_finish()
            if state not in (None, "DONE"):
                raise RuntimeError(f"the runner ended in the state {state}")
        except BaseException as error:
            traceback.print_exc()
            self._exit(FAILED, _cause(error))
        self._exit(0, "")

    def _exit(self, status: int, message: str) -> NoReturn:
        os.write(self._verdict, message[:2000].encode(errors="replace"))
        with contextlib.suppress(Exception):
            self._held.close()
        os._exit(status)

    def _thread_died(self, event: threading.ExceptHookArgs) -> None:
        traceback.print_exception(event.exc_value)
        if "Worker subprocess exited" in str(event.exc_value):
            self._exit(WORKER_DIED, str(event.exc_value))

    def _cancel(self, *_: Any) -> NoReturn:
        """Do not leave a job running on a cluster."""
        with contextlib.suppress(Exception):
            self._result.cancel()
        self._exit(FAILED, "")

    def _follow_supervisor(self) -> None:
        """The pipe closes when the supervisor dies, even by `kill -9`. Take the workers along."""
        while os.read(0, 1):
            pass
        os.killpg(0, signal.SIGKILL)


def beam_options(orders: DriverConfig, ours: Iterable[str] = ()) -> Any:
    """The user's flags, after ours, so that they win."""
    from apache_beam.options.pipeline_options import PipelineOptions

    kind, flags = orders.runner.kind, [*ours, *orders.runner.launch.beam_args]
    if orders.package:
        flags.insert(0, f"--extra_package={orders.package}")
    if kind == "local":
        flags.append(f"--direct_num_workers={orders.queues}")  # the shards are dealt for so many
    elif kind == "portable":
        flags.insert(0, f"--job_server_timeout={_YEAR_S}")
    return PipelineOptions(flags, save_main_session=False)


def _fork_workers(orders: DriverConfig) -> Any:
    """The local runner's DoFn, or None. Its workers are forked before any thread starts."""
    if orders.runner.kind != "local":
        return None
    from pipelines.executors.forks import fork_workers

    return fork_workers(orders.queues, orders.chain)


def _pipeline(orders: DriverConfig, work: Any, held: contextlib.ExitStack) -> Any:
    import apache_beam as beam

    from transforms.dofns import ShardFn

    runner = _local_runner() if orders.runner.kind == "local" else None
    flags: list[str] = []
    if orders.runner.kind == "dask":
        from apache_beam.runners.dask.dask_runner import DaskRunner

        from pipelines.executors.dask_cluster import holding

        runner = DaskRunner()
        work, flags = held.enter_context(holding(orders.runner, orders.chain, len(orders.shards)))
    work = work or ShardFn(orders.chain, orders.runner.protocols)
    options = beam_options(orders, flags)
    _await_job_server(orders.runner, options)
    pipeline = beam.Pipeline(runner, options)
    pipeline | "Shards" >> beam.Create(orders.shards) | orders.chain.label >> beam.ParDo(work)
    return pipeline


def _await_job_server(runner: Runner, options: Any) -> None:
    """Beam would wait for a server that is not there as long as it lets the job run."""
    import grpc
    from apache_beam.options.pipeline_options import PortableOptions

    endpoint = options.view_as(PortableOptions).job_endpoint
    if runner.kind == "portable" and endpoint and endpoint != "embed":
        try:
            with grpc.insecure_channel(endpoint) as channel:
                grpc.channel_ready_future(channel).result(_CONNECT_S)
        except grpc.FutureTimeoutError as error:
            raise ConnectionError(f"no job server answers at {endpoint}") from error


def _local_runner() -> Any:
    """`DirectRunner` would download Prism; this one is offline and parallel."""
    from apache_beam.runners.portability.fn_api_runner import FnApiRunner
    from apache_beam.transforms.environments import SubprocessSDKEnvironment

    listen_on_loopback()
    command = f"exec {shlex.quote(sys.executable)} -P -m apache_beam.runners.worker.sdk_worker_main"
    return FnApiRunner(default_environment=SubprocessSDKEnvironment.from_command_string(command))


def listen_on_loopback() -> None:
    """Beam's servers bind every interface, unauthenticated, and it has no option for that."""
    import grpc

    make = grpc.server

    def server(*arguments: Any, **options: Any) -> Any:
        made = make(*arguments, **options)
        bind = made.add_insecure_port
        made.add_insecure_port = lambda address: bind(address.replace("[::]", "127.0.0.1"))
        return made

    grpc.server = server


def _cause(error: BaseException) -> str:
    """A worker's own words, which runners bury in nested tracebacks."""
    text = str(error)
    ours = re.findall(r"(?:StorageError|InputError|MissingClientError): (.+)", text)
    line = ours[0] if ours else (text.strip() or repr(error)).splitlines()[-1]
    return re.sub(r" \[while running .*", "", line)


if __name__ == "__main__":
    gc.disable()  # imports leave no garbage, and looking for it takes a fifth of their time
    _Driver(pickle.load(sys.stdin.buffer), int(sys.argv[1])).run()
