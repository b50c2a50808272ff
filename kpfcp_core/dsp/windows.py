"""Runs an offline process on a recording of any length, window by window, in flat memory."""

import functools
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kpfcp_core.threads import ONE_THREAD, Threads


class WindowLayout(NamedTuple):
    """Says where the windows lie, in frames or, for a waveform, in samples.

    Attributes:
        stride: each window gives this much output.
        margin: it also sees this much on each side, which is no more than `stride`.
        fade: it crossfades with the next over this much of its margin.
        reaches_back: whether the last window reaches back, to be as long as any other. If not,
            which is less work, it takes all that is left, up to one and a half windows. Two share
            any more than that equally, so that neither is short.
    """

    stride: int
    margin: int
    fade: int
    reaches_back: bool = True

    @property
    def length(self) -> int:
        return self.stride + 2 * self.margin


class OverlappingWindows:
    """The windows lie at fixed places, so the result does not depend on how the frames arrive.

    Args:
        solve: maps (frames, ...) to as many frames, whose other axes may differ from the input's.
        threads: these solve several windows at once, while the caller prepares the next.
    """

    def __init__(
        self,
        solve: Callable[[NDArray[Any]], NDArray[Any]],
        layout: WindowLayout,
        threads: Threads = ONE_THREAD,
    ) -> None:
        self._solve, self._layout, self._threads = solve, layout, threads
        self._parts: list[NDArray[Any]] = []
        self._count = self._done = 0
        self._running: deque[tuple[Callable[[], NDArray[Any]], int, int]] = deque()
        self._fading: NDArray[Any] | None = None

    def process(self, frames: NDArray[Any]) -> list[NDArray[Any]]:
        """Take the next frames, and return the stretches of output that are now ready."""
        self._parts.append(frames)
        self._count += len(frames)
        (stride, margin, _, reaches_back), length = self._layout, self._layout.length
        held, ready = 0 if reaches_back else stride, []
        while self._count > (end := max(self._done + stride + margin, length)) + held:
            ready += self._start_window(end - length, end, stride)
        return ready

    def flush(self) -> list[NDArray[Any]]:
        """Return the rest of the output."""
        (_, margin, _, reaches_back), length = self._layout, self._layout.length
        start, ready = max(self._count - length if reaches_back else self._done - margin, 0), []
        if self._count - start > 1.5 * length:
            middle = (start + self._count) // 2
            ready += self._start_window(start, middle + margin, middle - self._done)
            start = middle - margin
        if self._count:
            ready += self._start_window(start, self._count, self._count - self._done)
        return ready + [self._finish_oldest() for _ in range(len(self._running))]

    def _start_window(self, start: int, end: int, count: int) -> list[NDArray[Any]]:
        """Start the window for the next `count` frames. Return the oldest, if it is due."""
        buffered = np.concatenate(self._parts)[start - self._count :]
        window, skipped = buffered[: end - start], self._done - start
        self._parts, self._done = [buffered], self._done + count
        threads = ONE_THREAD if count == self._count else self._threads  # it is the only window
        wait = threads.start(functools.partial(self._solve, window))
        self._running.append((wait, skipped, count))
        return [self._finish_oldest()] if len(self._running) > threads.backlog else []

    def _finish_oldest(self) -> NDArray[Any]:
        wait, skipped, count = self._running.popleft()
        return self._crossfade(wait()[skipped:], count)

    def _crossfade(self, out: NDArray[Any], count: int) -> NDArray[Any]:
        fade = self._layout.fade
        if self._fading is not None:
            share = np.linspace(0, 1, fade + 2, dtype=np.float32)[1:-1]
            out[:fade] = self._fading + ((out[:fade] - self._fading).T * share).T
        self._fading = out[count : count + fade]
        return out[:count]
