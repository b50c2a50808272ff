"""The bank of simulated rooms that a training run draws from."""

from __future__ import annotations

import functools
import multiprocessing
import signal
from concurrent.futures import ProcessPoolExecutor

from kpfcp_core.acoustics.rooms import Response
from kpfcp_core.training.examples import bank_room
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.weights import pack, unpack


def simulate_bank(recipe: Recipe, workers: int) -> bytes:
    """The recipe's rooms, as a safetensors file."""
    one = functools.partial(bank_room, recipe.seed, wide=recipe.wide)
    if workers == 1:
        rooms = [one(index) for index in range(recipe.rooms)]
    else:
        context, deaf = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
        with ProcessPoolExecutor(workers, context, signal.signal, deaf) as pool:
            rooms = list(pool.map(one, range(recipe.rooms), chunksize=8))
    tensors = {f"full.{index}": room.full for index, room in enumerate(rooms)}
    tensors |= {f"direct.{index}": room.direct for index, room in enumerate(rooms)}
    return pack("rooms", tensors, {"t60_s": [room.t60_measured_s for room in rooms]})


def read_bank(data: bytes) -> list[Response]:
    tensors, facts = unpack("rooms", data)
    return [
        Response(tensors[f"full.{index}"], tensors[f"direct.{index}"], t60_s)
        for index, t60_s in enumerate(facts["t60_s"])
    ]
