"""Spreads one recording's work over threads, which the kernels and NumPy let run at once.

The output never depends on their number. None outlives its recording, so a process may fork between
recordings.
"""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

MAX_THREADS = 16
"""More would only take memory, while they wait for the one that reads and writes the audio."""

_MIN_THREADED_S = 0.5
"""A shorter block of audio, such as a live stream's, is done before threads would have started."""

_allowed = contextvars.ContextVar("allowed_threads", default=1)
_starting = threading.Lock()


@contextlib.contextmanager
def allow_threads(count: int) -> Iterator[None]:
    """Let each recording that starts within this context use so many threads, instead of one."""
    token = _allowed.set(min(count, MAX_THREADS))
    try:
        yield
    finally:
        _allowed.reset(token)


def get_allowed_threads() -> int:
    return _allowed.get()


class Threads:
    """The threads of one recording. With a `count` of 1, the caller's own does all the work.

    Args:
        streams: how many streams of calls, such as one for each channel, share them.
    """

    def __init__(self, count: int = 1, streams: int = 1) -> None:
        self.count = count
        self.backlog = -(-count // streams) if count > 1 else 0
        """A stream that waits only when more calls than this are started leaves no thread idle."""
        self._pool: ThreadPoolExecutor | None = None  # its threads end when it is collected

    def for_block(self, seconds: float) -> "Threads":
        """Return these threads, or just the caller's if the block is too short to gain by them."""
        return self if seconds >= _MIN_THREADED_S else ONE_THREAD

    def start(self, call: Callable[[], T]) -> Callable[[], T]:
        """Start a call, and return a function that waits for its result or raises its error."""
        if self.count == 1:
            return call
        with _starting:
            self._pool = self._pool or ThreadPoolExecutor(self.count)
        return self._pool.submit(call).result

    def run(self, calls: Sequence[Callable[[], T]]) -> list[T]:
        """Return the calls' results, in order. They may wait for calls that they `start`."""
        if min(self.count, len(calls)) <= 1:
            return [call() for call in calls]
        with ThreadPoolExecutor(self.count) as pool:
            return list(pool.map(lambda call: call(), calls))


ONE_THREAD = Threads()
