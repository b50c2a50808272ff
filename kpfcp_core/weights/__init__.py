"""Reading and writing weights, and the weights that ship with the package."""

from __future__ import annotations

import functools
import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from kpfcp_core.arrays import Tensors
from kpfcp_core.errors import InputError

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("default.safetensors")
_FACTS = ("normalises_level", "refiner_filtered", "training")


@dataclass(frozen=True, eq=False)
class Weights:
    """A GTCRN and, for the method `refined`, the refiner that was trained behind it."""

    gtcrn: Tensors
    refiner: Tensors = field(default_factory=dict)
    normalises_level: bool = True
    refiner_filtered: bool = True
    """False for the ablation: a refiner that was trained without the linear filter."""
    training: dict[str, Any] = field(default_factory=dict)
    """For each network: the recipe, seed, data and compute that made it."""

    def to_bytes(self) -> bytes:
        tensors = {f"gtcrn.{name}": value for name, value in self.gtcrn.items()}
        tensors |= {f"refiner.{name}": value for name, value in self.refiner.items()}
        return pack("weights", tensors, {name: getattr(self, name) for name in _FACTS})

    @functools.cached_property
    def digest(self) -> str:
        """SHA-256 of everything that decides the output."""
        digest = hashlib.sha256(bytes([self.normalises_level, self.refiner_filtered]))
        for name, value in sorted(self.gtcrn.items()) + sorted(self.refiner.items()):
            digest.update(name.encode() + value.tobytes())
        return digest.hexdigest()


def pack(kind: str, tensors: Tensors, facts: dict[str, Any]) -> bytes:
    """A safetensors file whose metadata says what it is. Each fact is stored as JSON."""
    metadata = {name: json.dumps(value) for name, value in facts.items()}
    metadata |= {"format": f"kpfcp-{kind}", "format_version": str(FORMAT_VERSION)}
    return safetensors.numpy.save({k: np.array(v, order="C") for k, v in tensors.items()}, metadata)


def unpack(kind: str, data: bytes) -> tuple[Tensors, dict[str, Any]]:
    """The inverse of `pack`."""
    try:
        tensors = safetensors.numpy.load(data)
    except Exception as error:
        raise InputError(f"not a readable safetensors file ({error})") from error
    metadata = _metadata(data)
    found, version = metadata.pop("format", None), metadata.pop("format_version", None)
    if found != f"kpfcp-{kind}":
        raise InputError(f"its format is {found}, not kpfcp-{kind}")
    if version != str(FORMAT_VERSION):
        raise InputError(f"it has format version {version}, which needs a newer kpfcp")
    return tensors, {name: json.loads(value) for name, value in metadata.items()}


def under(prefix: str, tensors: Tensors) -> Tensors:
    """The tensors whose names start with `prefix`, without it."""
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}


def load_weights(path: str | Path | None = None) -> Weights:
    """Read the project's own file or a checkpoint in the GTCRN authors' layout.

    Without a path, the shipped weights. No code in the file is ever run.
    """
    if path is None:
        return _shipped()
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the weights {path}: {error.strerror}") from error
    return parse_weights(data, str(path))


def parse_weights(data: bytes, name: str) -> Weights:
    from kpfcp_core.networks.gtcrn import authors
    from kpfcp_core.networks.shapes import GTCRN_SHAPES, REFINER_SHAPES, check_tensors

    try:
        if str(_metadata(data).get("format")).startswith("kpfcp-"):
            tensors, facts = unpack("weights", data)
            gtcrn, refiner = under("gtcrn.", tensors), under("refiner.", tensors)
            weights = Weights(
                gtcrn, refiner, **{name: facts[name] for name in _FACTS if name in facts}
            )
        else:
            weights = Weights(authors.convert(authors.read(data)), normalises_level=False)
        check_tensors(weights.gtcrn, GTCRN_SHAPES)
        if weights.refiner:
            check_tensors(weights.refiner, REFINER_SHAPES)
    except (InputError, KeyError, json.JSONDecodeError) as error:
        raise InputError(f"cannot use the weights {name}: {error}") from error
    return weights


@functools.cache
def _shipped() -> Weights:
    return load_weights(SHIPPED)


def _metadata(data: bytes) -> dict[str, str]:
    """The header's metadata, which safetensors itself offers only for a file on disk."""
    try:
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        return dict(header["__metadata__"])
    except (ValueError, KeyError, TypeError):
        return {}
