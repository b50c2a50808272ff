"""Names for the arrays that pass between modules."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Samples: TypeAlias = NDArray[Any]
"""Real, (samples,) or (samples, channels), full scale at 1."""

Spectrum: TypeAlias = NDArray[Any]
"""Complex, (frames, bins) unless a docstring says otherwise."""

Real: TypeAlias = NDArray[Any]

Tensors: TypeAlias = dict[str, NDArray[Any]]
"""A network's parameters and buffers, under their torch names."""
