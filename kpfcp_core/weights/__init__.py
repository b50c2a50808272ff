"""Reading and writing weights, and finding those that a dataset or a training run began with."""

import contextlib
import functools
import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from kpfcp_core.array_types import Tensors
from kpfcp_core.errors import InputError
from kpfcp_core.legacy.refiner.shapes import REFINER_SHAPES
from kpfcp_core.legacy.released_weights import read_released
from kpfcp_core.networks.bandnet.design import BandNetConfig
from kpfcp_core.networks.shapes import GTCRN_SHAPES, bandnet_shapes, check_tensors
from kpfcp_core.weights.container import pack, read_header, select_prefixed, unpack

SHIPPED = Path(__file__).with_name("default.safetensors")
_METADATA_FIELDS = ("normalises_level", "refiner_filtered", "training")
_BANDNETS = ("bandnet", "bandnet_offline")
LATEST_CHAIN_VERSION = 3


@dataclass(frozen=True, eq=False)
class BandWeights:
    """The sizes and tensors of one BandNet."""

    design: BandNetConfig
    tensors: Tensors
    """They are stored as float16, which is finer than the arithmetic that they were trained in."""
    eases_tail: bool = False
    """Whether this causal network runs behind a `FadingTailPredictor`."""
    chain_version: int = 1
    """The version of the processing around the network. Weights keep theirs, and so their audio."""


@dataclass(frozen=True, eq=False)
class Weights:
    """The networks in one file of weights. Only GTCRN, which the paper's methods use, is required.

    Format version 2 added the BandNets, version 3 the eased tail, and version 4 `chain_version`.
    """

    gtcrn: Tensors
    refiner: Tensors = field(default_factory=dict)
    """The network that `refined` ran before BandNet: see `kpfcp_core.legacy.refiner`."""
    normalises_level: bool = True
    """False for the GTCRN authors' checkpoints, which expect audio at its own level."""
    refiner_filtered: bool = True
    training: dict[str, Any] = field(default_factory=dict)
    """For each network, the recipe, seed, data and compute of each run that shaped it."""
    bandnet: BandWeights | None = None
    bandnet_offline: BandWeights | None = None

    @property
    def bandnets(self) -> dict[str, BandWeights]:
        return {name: getattr(self, name) for name in _BANDNETS if getattr(self, name)}

    @property
    def resamples_live(self) -> bool:
        """Weights of version 1 keep soxr and its latency, so that their audio stays the same."""
        return bool(self.bandnets)

    @property
    def are_shipped(self) -> bool:
        """Whether these are the default weights of this release."""
        return self.digest == load_weights().digest

    def to_bytes(self, **more_metadata: Any) -> bytes:
        """Build the safetensors file, in the lowest format version that can hold these weights."""
        tensors = {f"gtcrn.{name}": value for name, value in self.gtcrn.items()}
        tensors |= {f"refiner.{name}": value for name, value in self.refiner.items()}
        metadata = {name: getattr(self, name) for name in _METADATA_FIELDS} | more_metadata
        for name, bandnet in self.bandnets.items():
            tensors |= {f"{name}.{k}": v.astype(np.float16) for k, v in bandnet.tensors.items()}
            metadata[name] = asdict(bandnet.design)
        version = 2 if self.bandnets else 1
        if self.bandnet and self.bandnet.eases_tail:
            metadata["eases_tail"], version = True, 3
        chain_versions = {name: x.chain_version for name, x in self.bandnets.items()}
        if any(chain_version > 1 for chain_version in chain_versions.values()):
            metadata["chain_versions"], version = chain_versions, 4
        return pack("weights", tensors, metadata, version)

    def to_copy(self) -> bytes:
        """Build the copy that a new dataset or training run keeps, for `weights_for_resume`."""
        return self.to_bytes(were_shipped=self.are_shipped)

    @functools.cached_property
    def digest(self) -> str:
        """The SHA-256 of everything that decides the output. Datasets and checkpoints record it."""
        digest = hashlib.sha256(bytes([self.normalises_level, self.refiner_filtered]))
        for name, value in sorted(self.gtcrn.items()) + sorted(self.refiner.items()):
            digest.update(name.encode() + value.tobytes())
        for bandnet in self.bandnets.values():
            digest.update(json.dumps(asdict(bandnet.design)).encode())
            digest.update(b"eases_tail" if bandnet.eases_tail else b"")
            digest.update(b"chain %d" % bandnet.chain_version if bandnet.chain_version > 1 else b"")
            for name, value in sorted(bandnet.tensors.items()):
                digest.update(name.encode() + value.astype(np.float16).tobytes())
        return digest.hexdigest()


def load_weights(path: str | Path | None = None) -> Weights:
    """Read the project's own file, or a checkpoint in the GTCRN authors' layout.

    Without a path, return the shipped weights. No code in the file is ever run.
    """
    if path is None:
        return _load_shipped()
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the weights {path}: {error.strerror}") from error
    return parse_weights(data, str(path))


def parse_weights(data: bytes, name: str) -> Weights:
    """Parse and check the contents of a file of weights. Errors call it `name`."""
    from kpfcp_core.networks.gtcrn import authors

    header = read_header(data)
    if header.get("format") == "kpfcp-released":  # retired-N.safetensors only names a released set
        data = read_released(str(header.get("digest"))) or data
    try:
        if str(header.get("format")).startswith("kpfcp-"):
            tensors, metadata = unpack("weights", data)
            fields = {x: metadata[x] for x in _METADATA_FIELDS if x in metadata}
            fields |= {x: select_prefixed(f"{x}.", tensors) for x in ("gtcrn", "refiner")}
            fields |= {x: _parse_bandnet(x, tensors, metadata) for x in _BANDNETS if x in metadata}
            weights = Weights(**fields)
        else:
            weights = Weights(
                authors.convert_tensors(authors.read_tensors(data)), normalises_level=False
            )
        check_tensors(weights.gtcrn, GTCRN_SHAPES)
        if weights.refiner:
            check_tensors(weights.refiner, REFINER_SHAPES)
    except (InputError, KeyError, json.JSONDecodeError) as error:
        raise InputError(f"cannot use the weights {name}: {error}") from error
    return weights


def weights_for_resume(requested: Weights, digest: str | None, copy: bytes | None) -> Weights:
    """Choose the weights with which a dataset or a training run goes on.

    Work that began with the shipped weights keeps them after an upgrade replaces them. In any other
    case this returns `requested`, and the caller refuses to resume if that differs from `digest`.

    Args:
        digest: what the work recorded of its weights.
        copy: the copy that it kept of them. Work that began before version 0.2 has none.
    """
    if requested.digest == digest or not requested.are_shipped:
        return requested
    shipped_copy = copy if copy and read_header(copy).get("were_shipped") == "true" else None
    for data in filter(None, [shipped_copy, read_released(digest)]):
        with contextlib.suppress(InputError):
            if (weights := parse_weights(data, "that were kept")).digest == digest:
                return weights
    return requested


def _parse_bandnet(name: str, tensors: Tensors, metadata: dict[str, Any]) -> BandWeights:
    try:
        design = BandNetConfig(**metadata[name])
    except TypeError as error:
        raise InputError(f"the design of {name} is not understood: {metadata[name]}") from error
    if design.offline != name.endswith("offline"):
        raise InputError(f"the design of {name} looks the wrong way in time")
    selected, shapes = select_prefixed(f"{name}.", tensors), bandnet_shapes(design)
    check_tensors(selected, shapes)
    eases_tail = metadata.get("eases_tail") is True and not design.offline
    chain_versions = metadata.get("chain_versions", {name: 1})
    chain_version = chain_versions.get(name) if isinstance(chain_versions, dict) else None
    if type(chain_version) is not int or chain_version < 1:
        raise InputError(f"the chain version of {name} is not understood: {chain_versions}")
    if chain_version > LATEST_CHAIN_VERSION:
        raise InputError(f"{name} has chain version {chain_version}, which needs a newer kpfcp")
    return BandWeights(design, {key: selected[key] for key in shapes}, eases_tail, chain_version)


@functools.cache
def _load_shipped() -> Weights:
    return load_weights(SHIPPED)
