"""This module tracks the running stage, so that time and failures are charged to the right one."""

import contextlib
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from kpfcp_core.errors import InputError
from transforms.storage import StorageError, error_text, faults

T = TypeVar("T")


class StageError(InputError):
    """An input failed in this stage."""

    def __init__(self, stage: str, error: Exception) -> None:
        super().__init__(str(error) if isinstance(error, InputError) else repr(error))
        self.stage = stage
        self.missing = any(isinstance(x, FileNotFoundError) for x in faults.iter_causes(error))


@dataclass
class StageTimer:
    """This adds up seconds by stage. While a stage waits for blocks, their producer is charged."""

    on_switch: Callable[[str], object] = lambda stage: None
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    _stage: str = ""
    _start_time: float = 0.0

    def switch(self, stage: str) -> str:
        """Start timing a stage, or none for "", and return the previous stage."""
        now, previous = time.perf_counter(), self._stage
        if previous:
            self.seconds[previous] += now - self._start_time
        self._stage, self._start_time = stage, now
        if stage:
            self.on_switch(stage)
        return previous


_thread_state = threading.local()


@contextlib.contextmanager
def use_timer(clock: StageTimer) -> Iterator[StageTimer]:
    _thread_state.clock = clock
    try:
        yield clock
    finally:
        del _thread_state.clock


@contextlib.contextmanager
def enter_stage(stage: str) -> Iterator[None]:
    """Time a stage, and turn its errors into StageError, or StorageError if no input is to blame.

    An error that an inner stage raised keeps that stage's name.
    """
    clock = getattr(_thread_state, "clock", None) or StageTimer()
    outer = clock.switch(stage)
    try:
        yield
    except (StorageError, StageError):
        raise
    except OSError as error:  # reads raise other errors, so the temporary folder has failed
        raise StorageError(f"cannot write a temporary file: {error_text(error)}") from error
    except Exception as error:
        for cause in faults.iter_causes(error):
            if isinstance(cause, faults.MissingClientError):
                raise cause from None
        if fault := next(filter(faults.is_local_fault, faults.iter_causes(error)), None):
            file_name = getattr(fault, "filename", None) or "an input"
            raise StorageError(f"cannot read {file_name}: {error_text(fault)}") from error
        raise StageError(stage, error) from error
    finally:
        clock.switch(outer)


@dataclass(frozen=True)
class BlockStream(Generic[T]):
    """A stream computes one stage's output for a long recording block by block, on iteration."""

    stage: str
    compute: Callable[[], Iterator[T]]

    def __iter__(self) -> Iterator[T]:
        blocks = self.compute()
        while True:
            with enter_stage(self.stage):
                block = next(blocks, None)
            if block is None:
                return
            yield block
