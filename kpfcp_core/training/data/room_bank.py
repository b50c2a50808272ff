"""The bank of simulated rooms that a training run draws from."""

import functools
import multiprocessing
import signal
from concurrent.futures import ProcessPoolExecutor

from kpfcp_core.acoustics.rooms import Response
from kpfcp_core.training.data.mixtures import simulate_bank_room
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.weights.container import pack, unpack


def simulate_bank(recipe: Recipe, workers: int) -> bytes:
    """Simulate the recipe's rooms, and return them as a safetensors file."""
    simulate = functools.partial(simulate_bank_room, recipe.seed, wide=recipe.wide)
    if workers == 1:
        rooms = [simulate(index) for index in range(recipe.rooms)]
    else:
        context, ignore_ctrl_c = (
            multiprocessing.get_context("spawn"),
            (signal.SIGINT, signal.SIG_IGN),
        )
        with ProcessPoolExecutor(workers, context, signal.signal, ignore_ctrl_c) as pool:
            rooms = list(pool.map(simulate, range(recipe.rooms), chunksize=8))
    tensors = {f"full.{index}": room.full for index, room in enumerate(rooms)}
    tensors |= {f"direct.{index}": room.direct for index, room in enumerate(rooms)}
    return pack("rooms", tensors, {"t60_s": [room.t60_measured_s for room in rooms]})


def read_bank(data: bytes) -> list[Response]:
    tensors, metadata = unpack("rooms", data)
    return [
        Response(tensors[f"full.{index}"], tensors[f"direct.{index}"], t60_s)
        for index, t60_s in enumerate(metadata["t60_s"])
    ]
