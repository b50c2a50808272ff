"""These type aliases name the NumPy arrays that pass between modules."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Samples: TypeAlias = NDArray[Any]
"""Samples are real, shaped (samples,) or (samples, channels), with full scale at 1."""

Spectrum: TypeAlias = NDArray[Any]
"""A spectrum is complex, and shaped (frames, bins) unless a docstring says otherwise."""

RealArray: TypeAlias = NDArray[Any]

Tensors: TypeAlias = dict[str, NDArray[Any]]
"""These are a network's parameters and buffers, under their torch names."""
