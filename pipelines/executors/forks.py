"""Local workers that are forks of the driver.

They need not import Beam again, nor get the weights through its compressor. Each takes seconds.
"""

from __future__ import annotations

import gc
import multiprocessing
import os
import subprocess
import sys
import threading
import types
from multiprocessing.connection import Connection
from typing import ClassVar

from apache_beam.runners.portability import local_job_service
from apache_beam.runners.worker import sdk_worker_main

from transforms.chain import Chain
from transforms.dofns import ShardFn


class InheritedShardFn(ShardFn):
    inherited: ClassVar[Chain]

    def __init__(self) -> None:
        pass

    def chain(self) -> Chain:
        return self.inherited


class _Fork:
    """As much of `subprocess.Popen` as Beam uses. It waits for the environment that Beam sets."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("fork")
        receiver, self._sender = context.Pipe(duplex=False)
        self._process = context.Process(target=_work, args=(receiver, self._sender))
        self._process.start()
        receiver.close()
        self.wait, self.kill = self._process.join, self._process.kill

    def begin(self, environment: dict[str, str]) -> _Fork:
        self._sender.send(environment)
        return self

    def poll(self) -> int | None:
        return self._process.exitcode

    returncode = property(poll)


def fork_workers(count: int, chain: Chain) -> ShardFn:
    """Returns their DoFn. Call it before any thread or use of gRPC: neither survives a fork.

    Where it is not safe, as with macOS's system libraries, Beam starts new processes as usual.
    """
    if sys.platform != "linux" or threading.active_count() > 1:
        return ShardFn(chain)
    InheritedShardFn.inherited = chain
    gc.freeze()  # or the collector would copy every page that the workers share
    idle = [_Fork() for _ in range(count)]

    def start(command: str, *, shell: bool, env: dict[str, str]) -> _Fork:
        return idle.pop().begin(env)

    local_job_service.subprocess = types.SimpleNamespace(**vars(subprocess) | {"Popen": start})
    return InheritedShardFn()


def _work(receiver: Connection, sender: Connection) -> None:
    sender.close()  # so that the driver's death ends the wait
    gc.enable()
    os.environ.update(receiver.recv())
    sdk_worker_main.main([])
