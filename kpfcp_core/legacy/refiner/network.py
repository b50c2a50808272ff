"""Runs the refiner on the native kernels or on torch."""

from __future__ import annotations

import functools
from typing import Any

from kpfcp_core.arrays import Real
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.networks.native_backend import NativeNetwork, flatten, gru, linear
from kpfcp_core.networks.prepared import Networks, NetworkStream

_KERNEL = 1  # its index in the C kernels' table of networks


def start_refiner(networks: Networks) -> NetworkStream:
    """Start one channel's stream, which maps (frames, bins, 12) to (frames, bins, 8)."""
    if networks.backend == "torch":
        from kpfcp_core.networks.torch_backend import start_stream

        return start_stream(_load_module(networks), networks.device)
    return NativeNetwork(_KERNEL, _lay_out(networks), (BINS, 8))


@functools.lru_cache(maxsize=8)
def _load_module(networks: Networks) -> Any:
    from kpfcp_core.legacy.refiner.model import Refiner
    from kpfcp_core.networks.torch_backend import load

    return load(Refiner(), networks.weights.refiner).to(networks.device).eval()


@functools.lru_cache(maxsize=8)
def _lay_out(networks: Networks) -> Real:
    tensors = networks.weights.refiner
    parts = gru(tensors, "context_gru") + linear(tensors, "context") + linear(tensors, "encode")
    parts += gru(tensors, "gru") + linear(tensors, "decode") + linear(tensors, "output")
    return flatten(parts)
