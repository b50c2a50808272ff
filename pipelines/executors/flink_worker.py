"""What runs in the Python process that a Flink task manager starts for each slot."""

import contextlib
import ctypes
import importlib.metadata
import os
import pickle
import stat
import threading
from collections.abc import Iterator
from typing import Any

from kpfcp_core.errors import InputError
from kpfcp_core.launcher import PrefersOurPackages
from pipelines.executors.driver_process import HEAP_PADDING, ONE_THREAD

_M_TOP_PAD = -2  # from glibc's malloc.h


class DoFnCaller(PrefersOurPackages):
    """A function for PyFlink's `flat_map`, which sets a DoFn up and passes it each element."""

    def __init__(self, dofn: Any) -> None:
        self._version = importlib.metadata.version("kpfcp")
        self._pickled = pickle.dumps(dofn)  # so that the version is checked before it is loaded
        self._dofn: Any = None

    def __call__(self, element: str) -> Iterator[str]:
        if self._dofn is None:
            if (version := importlib.metadata.version("kpfcp")) != self._version:
                raise InputError(
                    f"a Flink task manager has kpfcp {version}, and this machine {self._version}: "
                    "install the same version on all"
                )
            _prepare_process()
            dofn = pickle.loads(self._pickled)
            dofn.setup()
            self._dofn = dofn
        yield from self._dofn.process(element)


def _prepare_process() -> None:
    """Give this process the settings that workers elsewhere inherit from the driver."""
    os.environ.update(ONE_THREAD)
    with contextlib.suppress(AttributeError):  # not every C library has it
        ctypes.CDLL(None).mallopt(_M_TOP_PAD, HEAP_PADDING)
    if stat.S_ISFIFO(os.fstat(0).st_mode):
        threading.Thread(target=_exit_with_task, daemon=True).start()


def _exit_with_task() -> None:
    """Exit when the task manager's pipe closes: the task was cancelled, or the manager is dead.

    PyFlink's worker would finish its shard after the first, and live for ever after the second.
    """
    while os.read(0, 1):
        pass
    os._exit(1)
