"""Runs what needs a whole stretch of frames on a recording of any length, in flat memory."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kpfcp_core.arrays import Spectrum

CORE = 1250
"""Frames that one window answers for: 10 s."""
MARGIN = 160
"""Frames that it also sees on each side. The first of those after the core fade into the next."""
_FADE = 64
_WINDOW = CORE + 2 * MARGIN


class Windows:
    """Windows lie at fixed places, so the result does not depend on how the frames arrive.

    Args:
        solve: (frames, ...) -> as many frames, whose other axes may differ from the input's.
    """

    def __init__(self, solve: Callable[[Spectrum], Spectrum]) -> None:
        self._solve = solve
        self._parts: list[Spectrum] = []
        self._count = self._done = 0
        self._fading: Spectrum | None = None

    def process(self, frames: Spectrum) -> list[Spectrum]:
        """The stretches of output that are now due."""
        self._parts.append(frames)
        self._count += len(frames)
        due = []
        while self._count > (end := max(self._done + CORE + MARGIN, _WINDOW)):
            due.append(self._run(end, CORE))
        return due

    def flush(self) -> list[Spectrum]:
        """The last window reaches back as far as any other, so it is not short of evidence."""
        return [self._run(self._count, self._count - self._done)] if self._count else []

    def _run(self, end: int, count: int) -> Spectrum:
        held, start = np.concatenate(self._parts), max(end - _WINDOW, 0)
        held = held[start - self._count :]
        out = self._solve(held[: end - start])[self._done - start :]
        if self._fading is not None:
            share = np.linspace(0, 1, _FADE + 2, dtype=np.float32)[1:-1]
            out[:_FADE] = self._fading + ((out[:_FADE] - self._fading).T * share).T
        self._parts, self._fading = [held], out[count : count + _FADE]
        self._done += count
        return out[:count]
