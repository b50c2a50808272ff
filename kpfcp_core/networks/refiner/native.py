"""Lays out the refiner's weights for `native/refiner.h`."""

from __future__ import annotations

from kpfcp_core.arrays import Real, Tensors
from kpfcp_core.networks.native_backend import flatten, gru, linear


def lay_out(tensors: Tensors) -> Real:
    parts = gru(tensors, "context_gru") + linear(tensors, "context") + linear(tensors, "encode")
    parts += gru(tensors, "gru") + linear(tensors, "decode") + linear(tensors, "output")
    return flatten(parts)
