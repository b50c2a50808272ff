"""Which stage is at work, so that each is charged with its own time and its own failures."""

from __future__ import annotations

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
        self.missing = any(isinstance(x, FileNotFoundError) for x in faults.causes(error))


@dataclass
class Clock:
    """Seconds by stage. While one stage waits for blocks from another, only the other's run."""

    on_switch: Callable[[str], object] = lambda stage: None
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    _stage: str = ""
    _since: float = 0.0

    def switch(self, stage: str) -> str:
        """Returns the stage that was at work."""
        now, before = time.perf_counter(), self._stage
        if before:
            self.seconds[before] += now - self._since
        self._stage, self._since = stage, now
        if stage:
            self.on_switch(stage)
        return before


_thread = threading.local()


@contextlib.contextmanager
def timed_by(clock: Clock) -> Iterator[Clock]:
    _thread.clock = clock
    try:
        yield clock
    finally:
        del _thread.clock


@contextlib.contextmanager
def in_stage(stage: str) -> Iterator[None]:
    """Whatever goes wrong within leaves as a StageError or, if no input is to blame, a
    StorageError. One that an inner stage raised keeps that stage's name."""
    clock = getattr(_thread, "clock", None) or Clock()
    outer = clock.switch(stage)
    try:
        yield
    except (StorageError, StageError):
        raise
    except OSError as error:  # reading reports its own; this is a full or broken temporary folder
        raise StorageError(f"cannot write a temporary file: {error_text(error)}") from error
    except Exception as error:
        for cause in faults.causes(error):
            if isinstance(cause, faults.MissingClientError):
                raise cause from None
        if fault := next(filter(faults.is_local_fault, faults.causes(error)), None):
            place = getattr(fault, "filename", None) or "an input"
            raise StorageError(f"cannot read {place}: {error_text(fault)}") from error
        raise StageError(stage, error) from error
    finally:
        clock.switch(outer)


@dataclass(frozen=True)
class BlockStream(Generic[T]):
    """One stage's output for a long recording, computed block by block as it is iterated."""

    stage: str
    compute: Callable[[], Iterator[T]]

    def __iter__(self) -> Iterator[T]:
        blocks = self.compute()
        while True:
            with in_stage(self.stage):
                block = next(blocks, None)
            if block is None:
                return
            yield block
