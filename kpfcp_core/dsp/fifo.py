"""A first-in, first-out buffer of samples."""

from collections import deque

import numpy as np

from kpfcp_core.arrays import Real


class Fifo:
    def __init__(self) -> None:
        self._parts: deque[Real] = deque()

    def put(self, part: Real) -> None:
        if len(part):
            self._parts.append(part)

    def take(self, count: int) -> Real:
        """Remove and return the oldest `count` values, or all if there are fewer."""
        taken = [np.empty(0, np.float32)]
        while count and self._parts:
            part = self._parts.popleft()
            if len(part) > count:
                self._parts.appendleft(part[count:])
            taken.append(part[:count])
            count -= len(taken[-1])
        return np.concatenate(taken)
