"""Runs an offline process on a recording of any length, window by window, in flat memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

STRIDE = 1250
"""Each window gives this many frames of output: 10 s."""
MARGIN = 160
"""A window also sees this many frames on each side. It crossfades with the next in them."""
_FADE = 64


class OverlappingWindows:
    """The windows lie at fixed places, so the result does not depend on how the frames arrive.

    Args:
        solve: maps (frames, ...) to as many frames, whose other axes may differ from the input's.
        stride, margin, fade: in frames, or in samples for a waveform. None exceeds the one before.
    """

    def __init__(
        self,
        solve: Callable[[NDArray[Any]], NDArray[Any]],
        stride: int = STRIDE,
        margin: int = MARGIN,
        fade: int = _FADE,
    ) -> None:
        self._solve, self._stride, self._margin, self._fade = solve, stride, margin, fade
        self._window = stride + 2 * margin
        self._parts: list[NDArray[Any]] = []
        self._count = self._done = 0
        self._fading: NDArray[Any] | None = None

    def process(self, frames: NDArray[Any]) -> list[NDArray[Any]]:
        """Take the next frames, and return the stretches of output that are now ready."""
        self._parts.append(frames)
        self._count += len(frames)
        ready = []
        while self._count > (end := max(self._done + self._stride + self._margin, self._window)):
            ready.append(self._solve_window(end, self._stride))
        return ready

    def flush(self) -> list[NDArray[Any]]:
        """Return the rest. The last window reaches back, so that it is as long as any other."""
        return [self._solve_window(self._count, self._count - self._done)] if self._count else []

    def _solve_window(self, end: int, count: int) -> NDArray[Any]:
        buffered, start = np.concatenate(self._parts), max(end - self._window, 0)
        buffered = buffered[start - self._count :]
        out = self._solve(buffered[: end - start])[self._done - start :]
        if self._fading is not None:
            share = np.linspace(0, 1, self._fade + 2, dtype=np.float32)[1:-1]
            out[: self._fade] = self._fading + ((out[: self._fade] - self._fading).T * share).T
        self._parts, self._fading = [buffered], out[count : count + self._fade]
        self._done += count
        return out[:count]
