"""The base of the engines that run on Beam. It starts the driver, and watches it."""

import abc
import contextlib
import importlib
import pickle
import subprocess
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from kpfcp_core.cores import count_usable_cores
from pipelines.executors.driver_process import start_driver
from pipelines.executors.executor import Executor, WorkerDiedError
from pipelines.executors.package import build_package
from pipelines.job_options import JobError
from transforms.chain import Chain

FAILED, WORKER_DIED = 1, 3
"""The driver ends with one of these exit statuses, or with 0."""
_CANCEL_TIMEOUT_S = 3
_MAX_POLL_INTERVAL_S = 15
_OWN_INSTALL_FLAGS = ("sdk_container_image", "environment_config", "setup_file", "extra_package")


class BeamJob(NamedTuple):
    """The parts of the graph `Create(shards) | ParDo(dofn)`. With no `runner`, a flag names it."""

    shards: list[str]
    dofn: Any
    flags: list[str]
    runner: Any = None


class BeamExecutor(Executor):
    """An engine that runs Beam in `driver.py`. Only `open_job` is required."""

    needs_cancel = True
    """If true, the job would outlive a killed driver, so the driver gets time to end it."""

    @abc.abstractmethod
    def open_job(
        self, chain: Chain, shards: dict[str, float]
    ) -> contextlib.AbstractContextManager[BeamJob]:
        """Return a context manager that the driver stays within while the job runs."""

    def needs_beam(self, shards: dict[str, float]) -> bool:
        """Return whether there is work to distribute. If not, the driver calls `run_in_driver`."""
        return True

    def run_in_driver(self, chain: Chain, shards: dict[str, float]) -> None:
        raise NotImplementedError

    def prepare_driver(self, chain: Chain, shards: dict[str, float]) -> None:
        """Import Beam, and start any workers that are forks. The driver has no threads yet."""
        importlib.import_module("apache_beam")

    def uses_containers(self) -> bool:
        """Return whether workers start from an image, which by default lacks this project."""
        return False

    def count_local_workers(self) -> int:
        """Return how many workers to start, for an engine that starts them on this machine."""
        flag = self.get_flag("direct_num_workers")
        asked = self.options.workers or (int(flag) if flag.isdecimal() else 0)
        return asked or count_usable_cores()

    def run(self, chain: Chain, shards: dict[str, float], poll: Callable[[], bool]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            self.run_driver(chain, shards, self.stage_package(folder, chain), poll)

    def stage_package(self, folder: str, chain: Chain) -> str | None:
        """Build a package of this project if the workers need one, and return its path."""
        if self.uses_containers() and not any(map(self.get_flag, _OWN_INSTALL_FLAGS)):
            return build_package(folder, chain, self.protocols)
        return None

    def run_driver(
        self, chain: Chain, shards: dict[str, float], package: str | None, poll: Callable[[], bool]
    ) -> None:
        """Run the driver's process to its end, and raise the error that it reports."""
        driver = start_driver(self.options.verbose)
        assert driver.stdin is not None
        try:
            with contextlib.suppress(BrokenPipeError):
                pickle.dump((self, chain, shards, package), driver.stdin)
                driver.stdin.flush()
            while driver.poll() is None:
                start = time.monotonic()
                if poll() and not self.needs_cancel:
                    return  # the workers take seconds to wind down, to no purpose
                interval = max(0.2, 50 * (time.monotonic() - start))
                with contextlib.suppress(subprocess.TimeoutExpired):
                    driver.wait(min(interval, _MAX_POLL_INTERVAL_S))
        finally:
            message = driver.stop(_CANCEL_TIMEOUT_S if self.needs_cancel else 0)
        if driver.returncode == WORKER_DIED or driver.returncode < 0:
            raise WorkerDiedError(message or f"the driver got signal {-driver.returncode}")
        if driver.returncode and not message and not self.needs_beam(shards):
            raise WorkerDiedError(f"the worker ended with exit status {driver.returncode}")
        if driver.returncode:
            raise JobError(message or "Beam did not start: see why with --verbose")
