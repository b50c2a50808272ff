"""Runs an offline process on a recording of any length, window by window, in flat memory."""

from collections.abc import Callable

import numpy as np

from kpfcp_core.array_types import Spectrum

STRIDE = 1250
"""Each window gives this many frames of output: 10 s."""
MARGIN = 160
"""A window also sees this many frames on each side. It crossfades with the next in them."""
_FADE = 64
_WINDOW = STRIDE + 2 * MARGIN


class OverlappingWindows:
    """The windows lie at fixed places, so the result does not depend on how the frames arrive.

    Args:
        solve: maps (frames, ...) to as many frames, whose other axes may differ from the input's.
    """

    def __init__(self, solve: Callable[[Spectrum], Spectrum]) -> None:
        self._solve = solve
        self._parts: list[Spectrum] = []
        self._count = self._done = 0
        self._fading: Spectrum | None = None

    def process(self, frames: Spectrum) -> list[Spectrum]:
        """Take the next frames, and return the stretches of output that are now ready."""
        self._parts.append(frames)
        self._count += len(frames)
        ready = []
        while self._count > (end := max(self._done + STRIDE + MARGIN, _WINDOW)):
            ready.append(self._solve_window(end, STRIDE))
        return ready

    def flush(self) -> list[Spectrum]:
        """Return the rest. The last window reaches back, so that it is as long as any other."""
        return [self._solve_window(self._count, self._count - self._done)] if self._count else []

    def _solve_window(self, end: int, count: int) -> Spectrum:
        buffered, start = np.concatenate(self._parts), max(end - _WINDOW, 0)
        buffered = buffered[start - self._count :]
        out = self._solve(buffered[: end - start])[self._done - start :]
        if self._fading is not None:
            share = np.linspace(0, 1, _FADE + 2, dtype=np.float32)[1:-1]
            out[:_FADE] = self._fading + ((out[:_FADE] - self._fading).T * share).T
        self._parts, self._fading = [buffered], out[count : count + _FADE]
        self._done += count
        return out[:count]
