"""Starts and stops the process that runs `driver.py`. It imports nothing heavy."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Iterator

HEAP_PADDING = 32 << 20  # or glibc faults in each block's arrays anew
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


class DriverProcess(subprocess.Popen[bytes]):
    """A driver, which loads its modules and then waits for a job on its standard input."""

    def __init__(self, verbose: bool) -> None:
        self.conditions = _describe_conditions(verbose)
        reader, writer = os.pipe()
        os.set_blocking(reader, False)
        self._error_pipe = open(reader, "rb", buffering=0)  # noqa: SIM115 (`stop` closes it)
        try:
            super().__init__(
                [sys.executable, "-P", "-m", "pipelines.executors.driver", str(writer)],
                stdin=subprocess.PIPE,
                stdout=2 if verbose else subprocess.DEVNULL,
                stderr=None if verbose else subprocess.DEVNULL,
                pass_fds=[writer],
                env={"MALLOC_TOP_PAD_": str(HEAP_PADDING)} | os.environ | ONE_THREAD,
                start_new_session=True,
            )
        finally:
            os.close(writer)

    def stop(self, grace_s: float = 0) -> str:
        """Kill the driver and its workers, and return the error that it reported, if any.

        Args:
            grace_s: first, it gets this long to cancel its job.
        """
        try:
            if grace_s and self.poll() is None:
                self.terminate()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self.wait(grace_s)
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
            self.wait()
            with contextlib.suppress(BrokenPipeError):
                self.stdin.close()  # type: ignore[union-attr]
        with self._error_pipe:
            return (self._error_pipe.read() or b"").decode(errors="replace")


_waiting: list[DriverProcess] = []


@contextlib.contextmanager
def start_driver_early(verbose: bool) -> Iterator[None]:
    """Let a driver load its modules on another core, while the command loads the same ones."""
    if "transforms.chain" not in sys.modules:  # or there is nothing to wait for meanwhile
        _waiting.append(DriverProcess(verbose))
    try:
        yield
    finally:
        while _waiting:
            _waiting.pop().stop()


def start_driver(verbose: bool) -> DriverProcess:
    """Return the driver that was started early if it is as good as a new one, or else a new one."""
    if _waiting:
        driver = _waiting.pop()
        if driver.conditions == _describe_conditions(verbose):
            return driver
        driver.stop()
    return DriverProcess(verbose)


def _describe_conditions(verbose: bool) -> object:
    return verbose, dict(os.environ)
