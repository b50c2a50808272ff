"""Reads the float32 weights of an ONNX file, for which ONNX Runtime has no function.

The package `onnx` has one, but needs a version of protobuf that Beam's may conflict with.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kpfcp_core.array_types import RealArray

# These are the fields' numbers in onnx.proto.
_MODEL_GRAPH, _GRAPH_INITIALIZER = 7, 5
_DIMS, _DATA_TYPE, _FLOAT_DATA, _NAME, _RAW_DATA = 1, 2, 4, 8, 9
_FLOAT32 = 1
_VARINT, _BYTES = 0, 2


def read_tensors(model: bytes) -> dict[str, RealArray]:
    """Return the initializers, by name, of a file that is known to be whole."""
    tensors = {}
    graph = dict(_read_fields(model))[_MODEL_GRAPH]
    for tensor in (x for number, x in _read_fields(graph) if number == _GRAPH_INITIALIZER):
        fields = dict(_read_fields(tensor))
        if fields[_DATA_TYPE] == _FLOAT32:
            shape = [x for number, x in _read_fields(tensor) if number == _DIMS]
            data = fields.get(_RAW_DATA) or fields[_FLOAT_DATA]
            tensors[fields[_NAME].decode()] = np.frombuffer(data, "<f4").reshape(shape)
    return tensors


def _read_fields(message: bytes) -> Iterator[tuple[int, Any]]:
    """Yield the number and the value of each field of a protobuf message: an integer, or bytes."""
    position = 0
    while position < len(message):
        tag, position = _read_varint(message, position)
        value, position = _read_varint(message, position)
        if tag & 7 == _VARINT:
            yield tag >> 3, value
        elif tag & 7 == _BYTES:
            yield tag >> 3, message[position : position + value]
            position += value
        else:
            raise ValueError(f"protobuf's wire type {tag & 7} is not supported")


def _read_varint(message: bytes, position: int) -> tuple[int, int]:
    value = shift = 0
    while True:
        byte, position = message[position], position + 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, position
        shift += 7
