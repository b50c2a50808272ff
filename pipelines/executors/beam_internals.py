"""Every patch of Beam, and all that relies on behaviour that Beam does not promise.

`tests/pipelines/executors/test_beam_internals.py` has a test for each, to run on a new Beam.
"""

from __future__ import annotations

import contextlib
import gc
import importlib
import itertools
import multiprocessing
import os
import re
import shlex
import subprocess
import sys
import types
from collections.abc import Iterable, Iterator
from multiprocessing.connection import Connection
from typing import Any, ClassVar, NoReturn

import grpc
from apache_beam.options import pipeline_options
from apache_beam.runners.portability import local_job_service
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.worker import sdk_worker_main
from apache_beam.transforms.environments import SubprocessSDKEnvironment

from kpfcp_core.errors import InputError
from kpfcp_core.threads import allow_threads
from pipelines.executors.shard_claims import ShardClaims
from transforms.chain import Chain
from transforms.dofns import ShardFn

_PADDING = ""


def parse_flags(flags: Iterable[str]) -> tuple[list[str], list[str]]:
    """Return the names of all of Beam's flags, and the words of `flags` that it would drop."""
    with contextlib.suppress(ImportError):  # it defines the --dask_ flags
        importlib.import_module("apache_beam.runners.dask.dask_runner")

    class Parser(pipeline_options._BeamArgumentParser):
        def error(self, message: str) -> NoReturn:
            raise InputError(f"in Beam's flags, {message}")

    parser = Parser(allow_abbrev=False, add_help=False, conflict_handler="resolve")
    for options in pipeline_options.PipelineOptions.__subclasses__():
        options._add_argparse_args(parser)
    names = [name for name in parser._option_string_actions if name.startswith("--")]
    return names, parser.parse_known_args(list(flags))[1]


def list_runners() -> list[str]:
    """Return the names of the runners that Beam's `--runner` accepts."""
    return list(pipeline_options.StandardOptions.KNOWN_RUNNER_NAMES)


def is_worker_death(error: BaseException | None) -> bool:
    """Return whether the local runner raised this, in a thread, because a worker's process died."""
    return "Worker subprocess exited" in str(error)


def strip_step_name(message: str) -> str:
    """Remove the name of the step, which Beam appends to the message of a DoFn's error."""
    return re.sub(r" \[while running .*", "", message)


def listen_on_loopback() -> None:
    """Bind Beam's servers to 127.0.0.1. They have no authentication, and no option for this."""
    make_server = grpc.server

    def make_loopback_server(*arguments: Any, **options: Any) -> Any:
        server = make_server(*arguments, **options)
        bind = server.add_insecure_port
        server.add_insecure_port = lambda address: bind(address.replace("[::]", "127.0.0.1"))
        return server

    grpc.server = make_loopback_server


def make_local_runner() -> Any:
    """Return a runner whose workers are processes. `DirectRunner` would download Prism."""
    command = f"exec {shlex.quote(sys.executable)} -P -m {sdk_worker_main.__name__}"
    return FnApiRunner(default_environment=SubprocessSDKEnvironment.from_command_string(command))


def interleave_queues(queues: list[list[str]]) -> list[str]:
    """Order and pad shards so that the local runner's round-robin gives each worker one queue."""
    turns = itertools.zip_longest(*queues, fillvalue=_PADDING)
    return list(itertools.chain.from_iterable(turns))


class LocalShardFn(ShardFn):
    """The local runner's DoFn. It skips padding, and leaves out a chain that forks inherit.

    Args:
        threads: how many each shard may use, if more than one.
    """

    inherited: ClassVar[Chain | None] = None
    claims: ClassVar[ShardClaims | None] = None
    """Workers that are forks share these."""

    def __init__(self, chain: Chain, threads: dict[str, int] | None = None) -> None:
        super().__init__(None if self.inherited else chain)
        self._threads = threads or {}

    def get_chain(self) -> Chain:
        return self.inherited or super().get_chain()

    def process(self, shard: str) -> Iterator[str]:
        if shard == _PADDING or (self.claims and not self.claims.claim(shard)):
            return
        with allow_threads(self._threads.get(shard, 1)):
            finished = list(super().process(shard))
        yield from finished

    def finish_bundle(self) -> None:
        """Help the other workers, since a shard's cost is only an estimate."""
        for shard in self.claims.iter_unclaimed() if self.claims else ():
            list(self.process(shard))


def fork_workers(count: int, chain: Chain, claims: ShardClaims | None = None) -> None:
    """Fork the workers that the local runner will get when it calls `Popen`.

    Forks need not import Beam again, nor get the weights through its compressor: each takes
    seconds. Call this before any thread or use of gRPC, since neither survives a fork.
    """
    LocalShardFn.inherited, LocalShardFn.claims = chain, claims
    gc.freeze()  # or the collector would copy every page that the workers share
    idle = [_ForkedWorker() for _ in range(count)]

    def start(command: str, *, shell: bool, env: dict[str, str]) -> _ForkedWorker:
        worker = idle.pop()
        worker.environment_pipe.send(env)
        return worker

    local_job_service.subprocess = types.SimpleNamespace(**vars(subprocess) | {"Popen": start})


class _ForkedWorker:
    """As much of `subprocess.Popen` as Beam uses. It waits for the environment that Beam sets."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("fork")
        receiver, self.environment_pipe = context.Pipe(duplex=False)
        self._process = context.Process(target=self._serve, args=[receiver])
        self._process.start()
        receiver.close()
        self.wait, self.kill = self._process.join, self._process.kill

    def _serve(self, receiver: Connection) -> None:
        self.environment_pipe.close()  # so that the driver's death ends the wait
        gc.enable()
        os.environ.update(receiver.recv())
        sdk_worker_main.main([])

    def poll(self) -> int | None:
        return self._process.exitcode

    returncode = property(poll)
