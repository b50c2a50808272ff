"""Runs the refiner on the native kernels or on torch."""

import functools
from typing import Any

from kpfcp_core.array_types import RealArray
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.networks.native_backend import (
    NativeNetwork,
    lay_out_gru,
    lay_out_linear,
    pack_weights,
)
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
    from kpfcp_core.networks.torch_backend import load_tensors

    return load_tensors(Refiner(), networks.weights.refiner).to(networks.device).eval()


@functools.lru_cache(maxsize=8)
def _lay_out(networks: Networks) -> RealArray:
    tensors = networks.weights.refiner
    parts = (
        lay_out_gru(tensors, "context_gru")
        + lay_out_linear(tensors, "context")
        + lay_out_linear(tensors, "encode")
    )
    parts += (
        lay_out_gru(tensors, "gru")
        + lay_out_linear(tensors, "decode")
        + lay_out_linear(tensors, "output")
    )
    return pack_weights(parts)
