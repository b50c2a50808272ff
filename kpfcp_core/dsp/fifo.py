"""A first-in, first-out buffer of samples."""

from collections import deque

import numpy as np

from kpfcp_core.array_types import RealArray


class Fifo:
    def __init__(self) -> None:
        self._parts: deque[RealArray] = deque()

    def put(self, part: RealArray) -> None:
        if len(part):
            self._parts.append(part)

    def take(self, count: int) -> RealArray:
        """Remove and return the oldest `count` values, or all if there are fewer."""
        taken = [np.empty(0, np.float32)]
        while count and self._parts:
            part = self._parts.popleft()
            if len(part) > count:
                self._parts.appendleft(part[count:])
            taken.append(part[:count])
            count -= len(taken[-1])
        return np.concatenate(taken)
