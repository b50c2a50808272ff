"""A pool of scenes on the training device, which other processes keep replacing with new ones.

A GPU uses scenes several times as fast as its host's cores can mix them. So each batch is drawn at
random from the newest scenes, and a scene serves a few times before it is replaced.
"""

import itertools
import math
import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any

import numpy as np
import threadpoolctl
import torch
from torch import Tensor

from kpfcp_core.array_types import RealArray
from kpfcp_core.errors import InputError
from kpfcp_core.training.processes import CONTEXT, report_dead_worker, start_worker

DrawScene = Callable[[int, np.random.Generator], Sequence[RealArray]]
"""Draws a scene of so many frames, as float32 arrays."""
_ROUNDS_AHEAD = 2


@dataclass(frozen=True)
class SceneKind:
    """Scenes of one length."""

    frames: int
    shapes: Sequence[tuple[int, ...]]
    """The shapes of a scene's arrays."""
    per_round: int
    """A mixing process makes so many of them before it turns to the next kind."""
    capacity: int

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]


class ScenePool:
    """Holds each scene as one row of a tensor. Rows reach it through shared memory.

    Args:
        make_drawer: each mixing process calls this once. It must be picklable.
    """

    def __init__(
        self,
        make_drawer: Callable[[], DrawScene],
        kinds: Sequence[SceneKind],
        processes: int,
        seed: Sequence[int],
        device: str,
    ) -> None:
        self._kinds = kinds
        self._rows = [torch.empty(x.capacity, sum(x.sizes), device=device) for x in kinds]
        self.received = [0] * len(kinds)
        """How many scenes of each kind have arrived."""
        self._slots: dict[Connection, list[tuple[int, RealArray]]] = {}
        self._core_seconds: dict[Connection, float] = {}
        for number in range(processes):
            size = _ROUNDS_AHEAD * sum(kind.per_round * sum(kind.sizes) for kind in kinds)
            memory = CONTEXT.RawArray("f", size)
            pipe = start_worker(_mix_scenes, memory, kinds, [*seed, number])
            self._slots[pipe] = _divide_into_slots(memory, kinds)
        # As an argument, this would make each process finish its imports before the next starts.
        pickled = pickle.dumps(make_drawer)
        for pipe in self._slots:
            pipe.send_bytes(pickled)

    def receive(self, timeout_s: float | None = 0) -> None:
        """Take the next scene from each process that has one ready, in place of the oldest."""
        ready: list[Any] = wait(list(self._slots), timeout_s)
        for pipe in ready:
            with report_dead_worker():
                if isinstance(message := pipe.recv(), InputError):
                    raise message
                slot, self._core_seconds[pipe] = message
                kind, row = self._slots[pipe][slot]
                rows = self._rows[kind]
                rows[self.received[kind] % len(rows)].copy_(torch.from_numpy(row))
                self.received[kind] += 1
                pipe.send(None)

    def choose(self, kind: int, count: int, rng: np.random.Generator) -> Tensor:
        """Return the indices of different scenes, chosen at random. Wait if there are too few."""
        while self.received[kind] < count:
            self.receive(None)
        held = min(self.received[kind], len(self._rows[kind]))
        return torch.from_numpy(rng.choice(held, count, replace=False))

    def gather(self, kind: int, indices: Tensor) -> list[Tensor]:
        """Copy these scenes into a batch for each of their arrays."""
        parts = self._rows[kind].split(self._kinds[kind].sizes, 1)
        return [
            part.index_select(0, indices).unflatten(1, shape)
            for part, shape in zip(parts, self._kinds[kind].shapes, strict=True)
        ]

    def core_seconds(self) -> float:
        return sum(self._core_seconds.values())

    def close(self) -> None:
        for pipe in self._slots:
            pipe.close()


def _divide_into_slots(memory: Any, kinds: Sequence[SceneKind]) -> list[tuple[int, RealArray]]:
    """Divide shared memory into rows, each after the index of its kind."""
    order = [k for k, kind in enumerate(kinds) for _ in range(kind.per_round)] * _ROUNDS_AHEAD
    ends = np.cumsum([sum(kinds[k].sizes) for k in order])
    return list(zip(order, np.split(np.frombuffer(memory, np.float32), ends[:-1]), strict=True))


def _mix_scenes(
    pipe: Connection, memory: Any, kinds: Sequence[SceneKind], seed: Sequence[int]
) -> None:
    slots = _divide_into_slots(memory, kinds)
    try:
        draw = pickle.loads(pipe.recv_bytes())()
        threadpoolctl.threadpool_limits(1)
        for count in itertools.count():
            if count >= len(slots):
                pipe.recv()  # The slot's last scene has been copied.
            kind, row = slots[count % len(slots)]
            arrays = draw(kinds[kind].frames, np.random.default_rng([*seed, count]))
            np.concatenate([array.ravel() for array in arrays], out=row)
            pipe.send((count % len(slots), time.process_time()))
    except InputError as error:
        pipe.send(error)
        while True:  # Stay, so that the pool reads the error before it finds the pipe closed.
            pipe.recv()
