"""Holds back Ctrl-C while libsndfile calls into Python, where it would look like damaged audio."""

import contextlib
import signal
import threading
from collections.abc import Iterator

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextlib.contextmanager
def defer_interrupts() -> Iterator[None]:
    """Raise KeyboardInterrupt after the block, and within it only for a second signal."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [x for x in _SIGNALS if is_main and signal.getsignal(x) is signal.default_int_handler]
    is_interrupted = False

    def note_interrupt(number: int, frame: object) -> None:
        nonlocal is_interrupted
        if is_interrupted:
            raise KeyboardInterrupt
        is_interrupted = True

    try:
        for number in numbers:
            signal.signal(number, note_interrupt)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
        if is_interrupted:
            raise KeyboardInterrupt
