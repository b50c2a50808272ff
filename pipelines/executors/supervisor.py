"""Starts the driver, shows progress from the markers, and starts it again if a worker dies."""

from __future__ import annotations

import contextlib
import heapq
import itertools
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import click

from pipelines.executors.driver_config import WORKER_DIED, DriverConfig
from pipelines.executors.package import build_package
from pipelines.executors.runners import Runner
from pipelines.job_options import JobError
from pipelines.planning import Plan, Work
from pipelines.progress import progress_bar
from transforms.chain import Chain
from transforms.storage import StorageError

_FRUITLESS_STARTS = 5
_CANCEL_S = 3
_LOOK_S = 15
_KEEP_HEAP = {"MALLOC_TOP_PAD_": str(32 << 20)}  # or glibc faults in each block's arrays anew
_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


def supervise(runner: Runner, chain: Chain, plan: Plan) -> None:
    """Return once every pending shard has its marker."""
    left = dict(plan.pending)
    if not left:
        return
    dataset, total = chain.write.dataset, sum(work.count for work in left.values())
    with progress_bar("Working", total or 1) as show, contextlib.ExitStack() as stack:
        finished = 0

        def strike(shards: list[str]) -> None:
            nonlocal finished
            finished += sum(left.pop(shard).count for shard in shards if shard in left)
            show(finished)

        def look() -> bool:
            with contextlib.suppress(StorageError, OSError):  # watching must never stop the work
                strike(dataset.poll_done_shards())
            return not left

        package = _package(
            lambda: stack.enter_context(tempfile.TemporaryDirectory()), runner, chain
        )
        fruitless = 0
        while left:
            before, queues = len(left), min(runner.workers, len(left))
            shards = balance_shards(left, queues) if runner.kind == "local" else list(left)
            died = _drive(DriverConfig(runner, chain, shards, queues, package), look)
            if not look():  # news can be lost, and markers cannot
                strike(dataset.shards("done"))
            if left and not died:
                raise JobError(f"the runner ended with {len(left)} shards unfinished")
            fruitless = fruitless + 1 if len(left) == before else 0
            if fruitless == _FRUITLESS_STARTS:
                raise JobError(
                    f"workers keep dying ({died}): try fewer --workers, or see why with --verbose"
                )


def _package(new_folder: Callable[[], str], runner: Runner, chain: Chain) -> str | None:
    return build_package(new_folder(), chain, runner.protocols) if runner.needs_package else None


def build_only(runner: Runner, chain: Chain, shards: list[str]) -> None:
    """For Dataflow's dry run. The package stays, to be looked at."""
    package = _package(lambda: tempfile.mkdtemp(prefix="kpfcp-"), runner, chain)
    _drive(DriverConfig(runner, chain, shards, package=package), lambda: False)
    click.echo(
        f"Dry run: the graph for {len(shards)} shards builds. Nothing was launched or written."
    )
    if package:
        click.echo(f"Staged package: {package}")


def balance_shards(shards: dict[str, Work], workers: int) -> list[str]:
    """An order that evens out the work when dealt round-robin, as the local runner does."""
    loads = [(0.0, worker) for worker in range(workers)]
    queues: list[list[str]] = [[] for _ in range(workers)]
    for name in sorted(shards, key=lambda name: -shards[name].cost_s):
        load, worker = loads[0]
        queues[worker].append(name)
        heapq.heapreplace(loads, (load + shards[name].cost_s, worker))
    return [name for turn in itertools.zip_longest(*queues, fillvalue="") for name in turn]


def _drive(orders: DriverConfig, look: Callable[[], bool]) -> str | None:
    """Run the driver to its end. Returns what happened if it, or a worker, died."""
    verbose = orders.runner.launch.verbose
    reader, writer = os.pipe()
    os.set_blocking(reader, False)
    with open(reader, "rb", buffering=0) as verdict:
        driver = subprocess.Popen(
            [sys.executable, "-P", "-m", "pipelines.executors.driver", str(writer)],
            stdin=subprocess.PIPE,
            stdout=2 if verbose else subprocess.DEVNULL,
            stderr=None if verbose else subprocess.DEVNULL,
            pass_fds=[writer],
            env=_KEEP_HEAP | os.environ | _ONE_THREAD,
            start_new_session=True,
        )
        os.close(writer)
        assert driver.stdin is not None
        try:
            with contextlib.suppress(BrokenPipeError):
                pickle.dump(orders, driver.stdin)
                driver.stdin.flush()
            while driver.poll() is None:
                start = time.monotonic()
                if look() and orders.runner.kind == "local":
                    return None  # its workers take seconds to wind down, to no purpose
                with contextlib.suppress(subprocess.TimeoutExpired):
                    driver.wait(min(max(0.2, 50 * (time.monotonic() - start)), _LOOK_S))
        finally:
            _stop(driver, patient=orders.runner.kind != "local")
        message = (verdict.read() or b"").decode(errors="replace")
    if driver.returncode == WORKER_DIED or driver.returncode < 0:
        return message or f"the driver got signal {-driver.returncode}"
    if driver.returncode:
        raise JobError(message or "Beam did not start: see why with --verbose")
    return None


def _stop(driver: subprocess.Popen[bytes], *, patient: bool) -> None:
    try:
        if patient and driver.poll() is None:
            driver.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                driver.wait(_CANCEL_S)
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(driver.pid, signal.SIGKILL)
        driver.wait()
        with contextlib.suppress(BrokenPipeError):
            driver.stdin.close()  # type: ignore[union-attr]
