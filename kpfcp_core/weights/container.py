"""The safetensors container of weights, checkpoints and room banks: tensors, and JSON metadata."""

import json
from typing import Any

import numpy as np
import safetensors.numpy

from kpfcp_core.array_types import Tensors
from kpfcp_core.errors import InputError

FORMAT_VERSIONS = {"weights": 4, "checkpoint": 2, "surveyor": 1, "rooms": 1}
"""The newest version of each kind of file. A file is written in the lowest that can hold it."""


def pack(kind: str, tensors: Tensors, metadata: dict[str, Any], version: int = 1) -> bytes:
    """Build a safetensors file that states its kind and version. Metadata is stored as JSON."""
    header = {name: json.dumps(value) for name, value in metadata.items()}
    header |= {"format": f"kpfcp-{kind}", "format_version": str(version)}
    return safetensors.numpy.save({k: np.array(v, order="C") for k, v in tensors.items()}, header)


def unpack(kind: str, data: bytes) -> tuple[Tensors, dict[str, Any]]:
    """Return the tensors and metadata of a file of this kind, or raise InputError."""
    try:
        tensors = safetensors.numpy.load(data)
    except Exception as error:
        raise InputError(f"not a readable safetensors file ({error})") from error
    header = read_header(data)
    stated, version = header.pop("format", None), header.pop("format_version", None)
    if stated != f"kpfcp-{kind}":
        raise InputError(f"its format is {stated}, not kpfcp-{kind}")
    if version not in [str(known) for known in range(1, FORMAT_VERSIONS[kind] + 1)]:
        raise InputError(f"it has format version {version}, which needs a newer kpfcp")
    return tensors, {name: json.loads(value) for name, value in header.items()}


def read_header(data: bytes) -> dict[str, str]:
    """Read the raw metadata, which safetensors itself offers only for a file on disk."""
    try:
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        return dict(header["__metadata__"])
    except (ValueError, KeyError, TypeError):
        return {}


def select_prefixed(prefix: str, tensors: Tensors) -> Tensors:
    """Select the tensors whose names start with `prefix`, and take it off their names."""
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
