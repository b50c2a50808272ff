"""Rounds weights to int16, within the limits that native/bandnet/int16_bands.h explains."""

import numpy as np
from numpy.typing import NDArray

from kpfcp_core.array_types import RealArray
from kpfcp_core.native import kernels
from kpfcp_core.networks.bandnet.int8 import pack_four_outputs_a_panel


def quantise_int16(
    matrix: RealArray, max_weight: int, max_norm: int
) -> tuple[NDArray[np.int16], RealArray]:
    """Round a matrix (outputs, inputs) as finely as these limits on each output's weights allow.

    Returns:
        The integers, and for each output the step that turns them back into floats.
    """
    steps = np.maximum(np.linalg.norm(matrix, axis=1) / max_norm, abs(matrix).max(1) / max_weight)
    return np.rint(matrix / np.maximum(steps, 1e-30)[:, None]).astype(np.int16, order="C"), steps


def pack_int16_linear(matrix: RealArray, bias: RealArray) -> RealArray:
    """Return a linear layer as an `Int16Panel` for each four outputs, viewed as float32."""
    integers, steps = quantise_int16(matrix, kernels.INT16_BAND_NORM, 8 * kernels.INT16_BAND_NORM)
    pairs = integers.astype(np.int64).reshape(len(matrix), -1, 2, 2)
    corrections = (-pairs.prod(2).sum((1, 2))).astype(np.int32)  # The kernel's sums wrap as well.
    return pack_four_outputs_a_panel(steps, bias, corrections, integers)
