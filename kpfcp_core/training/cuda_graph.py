"""Replays a function's GPU kernels as a CUDA graph, which saves the cost of launching each."""

from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")


def capture(function: Callable[[], T]) -> tuple[T, Callable[[], T]]:
    """Call the function once, and return its result and a function that repeats its kernels.

    The function must read and write the same tensors each time, and never wait for the GPU. Each
    replay overwrites the last one's result.
    """
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        first = function()  # This also compiles kernels and plans FFTs, which a capture cannot.
    with torch.cuda.graph(graph, stream=stream):
        result = function()

    def replay() -> T:
        graph.replay()
        return result

    return first, replay
