"""The methods that a job runs, with their settings and weights."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace

from kpfcp_core.dereverberator import Dereverberator
from kpfcp_core.errors import InputError
from kpfcp_core.methods import default_method, parse_method
from kpfcp_core.networks.prepared import Networks, check_backend, check_refiner, prepare
from kpfcp_core.settings import BACKENDS, FilterSettings
from kpfcp_core.weights import Weights, load_weights, parse_weights
from kpfcp_core.weights.retired import as_begun
from transforms import storage


@dataclass(frozen=True)
class MethodSet:
    """Everything that a worker needs to run some methods, the weights included."""

    names: tuple[str, ...]
    settings: FilterSettings
    backend: str
    device: str
    weights: bytes = field(repr=False)

    @classmethod
    def configure(
        cls,
        methods: tuple[str, ...] = (),
        weights: str | None = None,
        settings: FilterSettings | None = None,
        backend: str = BACKENDS[0],
        device: str = "cpu",
    ) -> MethodSet:
        """Read the weights, and refuse now whatever would fail on every worker."""
        loaded, settings = read_weights(weights), settings or FilterSettings()
        default = default_method(bool(loaded.refiner))
        names = [default if name == "default" else name for name in methods or [default]]
        for name in names:
            if parse_method(name, settings)[0].module == "refined":
                check_refiner(loaded)
        check_backend(backend, device)
        return cls(tuple(dict.fromkeys(names)), settings, backend, device, loaded.to_bytes())

    @property
    def networks(self) -> Networks:
        return prepare(_parse(self.weights), self.backend, self.device)

    @functools.cached_property
    def digest(self) -> str:
        return _parse(self.weights).digest

    def continuing(self, digest: str | None) -> MethodSet:
        """For a dataset begun with weights of this digest, which may since have been retired."""
        if digest == self.digest:
            return self
        return replace(self, weights=as_begun(_parse(self.weights), digest).to_bytes())

    def needs_network(self, method: str) -> bool:
        return parse_method(method, self.settings)[0].needs_network

    def dereverberator(self, method: str, rate: int, channels: int) -> Dereverberator:
        return Dereverberator(
            rate,
            channels,
            method,
            weights=_parse(self.weights),
            settings=self.settings,
            backend=self.backend,
            device=self.device,
        )


def read_weights(url: str | None) -> Weights:
    if url is None:
        return load_weights()
    try:
        return parse_weights(storage.read(storage.normalise(url)), url)
    except OSError as error:
        raise InputError(f"cannot read the weights {url}: {storage.describe(error)}") from error


@functools.lru_cache(maxsize=4)
def _parse(weights: bytes) -> Weights:
    return parse_weights(weights, "in the pipeline")
