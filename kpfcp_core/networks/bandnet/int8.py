"""Rounds weights to int8, within the limits that native/bandnet/int8.h explains."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kpfcp_core.array_types import RealArray
from kpfcp_core.native import kernels

_INT8_MAX, _INT16_MAX = 127, 32_767
_STEP_GROWTH = 1.005


def quantise_int8(matrix: RealArray, input_norm: int) -> tuple[NDArray[np.int8], RealArray]:
    """Round a matrix (outputs, inputs) as finely as the limits allow.

    Args:
        input_norm: the largest norm that the kernel gives a half of this layer's input.

    Returns:
        The integers, and for each output the step that turns them back into floats.
    """
    steps = np.maximum(_measure_against_limits(matrix, input_norm), 1e-30).astype(np.float32)
    integers, pending = np.empty_like(matrix), np.arange(len(matrix))
    while len(pending):  # Rounding can take an output over a limit.
        integers[pending] = np.rint(matrix[pending] / steps[pending, None])
        pending = pending[_measure_against_limits(integers[pending], input_norm) > 1]
        steps[pending] *= _STEP_GROWTH
    return integers.astype(np.int8, order="C"), steps


def pack_int8_linear(matrix: RealArray, bias: RealArray, input_norm: int) -> RealArray:
    """Return a linear layer as an `Int8Panel` for each four outputs, viewed as float32."""
    integers, steps = quantise_int8(matrix, input_norm)
    half_sums = _sum_halves(integers.astype(np.float32)).astype(np.int16)
    return pack_four_outputs_a_panel(steps, bias, half_sums, integers)


def pack_four_outputs_a_panel(*fields: NDArray[Any]) -> RealArray:
    """Interleave the 32-bit words of each four outputs. A field has a row for each output."""
    outputs = np.column_stack([field.view(np.float32) for field in fields])
    return outputs.reshape(-1, 4, outputs.shape[1]).swapaxes(1, 2).ravel()


def _sum_halves(matrix: RealArray) -> RealArray:
    """Add up the inputs 0, 1, 4, 5 and so on of each output, and then the others."""
    pairs = matrix[:, ::2] + matrix[:, 1::2]
    return np.column_stack([pairs[:, ::2].sum(1), pairs[:, 1::2].sum(1)])


def _measure_against_limits(matrix: RealArray, input_norm: int) -> RealArray:
    """Return, for each output, the largest share of a limit that its weights take."""
    shares = [
        abs(matrix).max(1) / _INT8_MAX,
        abs(matrix[:, ::2] + matrix[:, 1::2]).max(1) / kernels.INT8_PAIR_SUM,
        np.sqrt(_sum_halves(np.square(matrix)).max(1)) / (_INT16_MAX // input_norm),
    ]
    return np.maximum.reduce(shares)
