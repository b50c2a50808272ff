"""Loads the compiled kernels, and chooses the instruction set to run. README.md describes the C."""

import ctypes
import importlib
import math
import os
from typing import Any

import numpy as np

from kpfcp_core.array_types import RealArray
from kpfcp_core.errors import InputError

try:
    kernels: Any = importlib.import_module("kpfcp_core.native._kernels")
except ImportError as error:
    raise ImportError(
        "kpfcp's C kernels are not built: run `pip install .` in the checkout (it needs a C "
        "compiler and Python's headers)"
    ) from error

LANES: dict[str, int] = dict(kernels.LANES)
"""This maps each instruction set that the processor runs, fastest first, to its floats a vector."""


def choose_instruction_set() -> str:
    """Return the fastest instruction set, unless `KPFCP_ISA` names another."""
    name = os.environ.get("KPFCP_ISA") or next(iter(LANES))
    if name not in LANES:
        raise InputError(f"KPFCP_ISA is {name!r}, but this processor runs {', '.join(LANES)}")
    return name


def choose_narrow_instruction_set() -> str:
    """Return an instruction set of at most 8 lanes, for networks that have layers of 8 channels."""
    name = choose_instruction_set()
    return name if LANES[name] <= 8 else "avx2"


def aligned_empty(*shape: int) -> RealArray:
    """Allocate a float32 array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    raw = np.empty(size + 16, np.float32)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))  # `raw.ctypes` is far slower.
    start = -address % 64 // 4
    return raw[start : start + size].reshape(shape)


def aligned_zeros(*shape: int) -> RealArray:
    array = aligned_empty(*shape)
    array.fill(0)
    return array
