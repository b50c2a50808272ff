"""Reading and writing weights, and the weights that ship with the package."""

from __future__ import annotations

import functools
import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from kpfcp_core.arrays import Tensors
from kpfcp_core.errors import InputError
from kpfcp_core.legacy.refiner.shapes import REFINER_SHAPES
from kpfcp_core.networks.bandnet.design import Design
from kpfcp_core.networks.shapes import GTCRN_SHAPES, bandnet_shapes, check_tensors

FORMAT_VERSION = 3
"""Version 2 added BandNet, and 3 its eased tail. A file has the lowest version that holds it."""
SHIPPED = Path(__file__).with_name("default.safetensors")
_FACTS = ("normalises_level", "refiner_filtered", "training")
_BANDNETS = ("bandnet", "bandnet_offline")


@dataclass(frozen=True, eq=False)
class BandWeights:
    design: Design
    tensors: Tensors
    """Stored as float16, which is finer than the arithmetic that they were trained in."""
    eases_tail: bool = False
    """Whether this causal network runs behind an `EasedTailPredictor`."""


@dataclass(frozen=True, eq=False)
class Weights:
    """A GTCRN, for the paper's methods, and the networks of the project's own.

    `refined` gives the direct path with the refiner, which was trained behind this GTCRN. To keep a
    room, or without a refiner, it uses the causal BandNet.
    """

    gtcrn: Tensors
    refiner: Tensors = field(default_factory=dict)
    normalises_level: bool = True
    refiner_filtered: bool = True
    """False for the ablation: a refiner that was trained without the linear filter."""
    training: dict[str, Any] = field(default_factory=dict)
    """For each network: the recipe, seed, data and compute that made it."""
    bandnet: BandWeights | None = None
    bandnet_offline: BandWeights | None = None

    @property
    def bandnets(self) -> dict[str, BandWeights]:
        return {name: getattr(self, name) for name in _BANDNETS if getattr(self, name)}

    @property
    def resamples_live(self) -> bool:
        """Weights of version 1 keep soxr and its latency, so that their audio stays the same."""
        return bool(self.bandnets)

    def to_bytes(self) -> bytes:
        tensors = {f"gtcrn.{name}": value for name, value in self.gtcrn.items()}
        tensors |= {f"refiner.{name}": value for name, value in self.refiner.items()}
        facts = {name: getattr(self, name) for name in _FACTS}
        for network, own in self.bandnets.items():
            tensors |= {f"{network}.{k}": v.astype(np.float16) for k, v in own.tensors.items()}
            facts[network] = asdict(own.design)
        if self.bandnet and self.bandnet.eases_tail:
            return pack("weights", tensors, facts | {"eases_tail": True}, 3)
        return pack("weights", tensors, facts, 2 if self.bandnets else 1)

    @functools.cached_property
    def digest(self) -> str:
        """SHA-256 of everything that decides the output."""
        digest = hashlib.sha256(bytes([self.normalises_level, self.refiner_filtered]))
        for name, value in sorted(self.gtcrn.items()) + sorted(self.refiner.items()):
            digest.update(name.encode() + value.tobytes())
        for own in self.bandnets.values():
            digest.update(json.dumps(asdict(own.design)).encode())
            digest.update(b"eases_tail" if own.eases_tail else b"")
            for name, value in sorted(own.tensors.items()):
                digest.update(name.encode() + value.astype(np.float16).tobytes())
        return digest.hexdigest()


def pack(kind: str, tensors: Tensors, facts: dict[str, Any], version: int = 1) -> bytes:
    """A safetensors file whose metadata says what it is. Each fact is stored as JSON."""
    metadata = {name: json.dumps(value) for name, value in facts.items()}
    metadata |= {"format": f"kpfcp-{kind}", "format_version": str(version)}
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
    if version not in [str(known) for known in range(1, FORMAT_VERSION + 1)]:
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

    try:
        if str(_metadata(data).get("format")).startswith("kpfcp-"):
            tensors, facts = unpack("weights", data)
            gtcrn, refiner = under("gtcrn.", tensors), under("refiner.", tensors)
            rest = {name: facts[name] for name in _FACTS if name in facts}
            rest |= {name: _bandnet(name, tensors, facts) for name in _BANDNETS if name in facts}
            weights = Weights(gtcrn, refiner, **rest)
        else:
            weights = Weights(authors.convert(authors.read(data)), normalises_level=False)
        check_tensors(weights.gtcrn, GTCRN_SHAPES)
        if weights.refiner:
            check_tensors(weights.refiner, REFINER_SHAPES)
    except (InputError, KeyError, json.JSONDecodeError) as error:
        raise InputError(f"cannot use the weights {name}: {error}") from error
    return weights


def _bandnet(name: str, tensors: Tensors, facts: dict[str, Any]) -> BandWeights:
    try:
        design = Design(**facts[name])
    except TypeError as error:
        raise InputError(f"the design of {name} is not understood: {facts[name]}") from error
    if design.offline != name.endswith("offline"):
        raise InputError(f"the design of {name} looks the wrong way in time")
    own, shapes = under(f"{name}.", tensors), bandnet_shapes(design)
    check_tensors(own, shapes)
    eases_tail = facts.get("eases_tail") is True and not design.offline
    return BandWeights(design, {key: own[key] for key in shapes}, eases_tail)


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
