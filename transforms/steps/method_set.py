"""The methods that a job runs, with their settings and weights."""

from __future__ import annotations

import functools
import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from kpfcp_core.dereverberator import Dereverberator
from kpfcp_core.errors import InputError
from kpfcp_core.methods import entry_of, parse_method
from kpfcp_core.methods.setup import Setup, check_method, default_method
from kpfcp_core.networks.prepared import Networks, check_backend, prepare
from kpfcp_core.settings import BACKENDS, KEEP_ROOM_S, Drying, FilterSettings
from kpfcp_core.weights import Weights, load_weights, parse_weights
from kpfcp_core.weights.retired import as_begun
from schemas.run import Run
from transforms import storage


@dataclass(frozen=True)
class MethodSet:
    """Everything that a worker needs to run some methods, the weights included."""

    names: tuple[str, ...]
    settings: FilterSettings
    backend: str
    device: str
    weights: bytes = field(repr=False)
    drying: Drying = field(default_factory=Drying)
    """As it was asked for. Each method takes the part that it can do."""
    channel: int | None = None
    """The one of an array to give."""
    to_direct_path: bool = False
    """Keep no room unless asked to, as for scoring."""

    @classmethod
    def configure(
        cls,
        methods: tuple[str, ...] = (),
        weights: str | None = None,
        settings: FilterSettings | None = None,
        backend: str = BACKENDS[0],
        device: str = "cpu",
        drying: Drying | None = None,
        *,
        baselines: tuple[str, ...] = (),
    ) -> MethodSet:
        """Read the weights, and refuse now whatever would fail on every worker.

        Args:
            baselines: further methods, which come first, and need not be able to do `drying`.
        """
        loaded, settings, drying = (
            read_weights(weights),
            settings or FilterSettings(),
            drying or Drying(),
        )
        default = default_method(loaded)
        names = [default if name == "default" else name for name in methods or [default]]
        names = list(dict.fromkeys([*baselines, *names]))
        for name in names:
            parse_method(name, settings)
            check_method(name, Drying() if name in baselines else drying, loaded)
        check_backend(backend, device)
        return cls(tuple(names), settings, backend, device, loaded.to_bytes(), drying)

    @property
    def networks(self) -> Networks:
        return prepare(_parse(self.weights), self.backend, self.device)

    @functools.cached_property
    def digest(self) -> str:
        return _parse(self.weights).digest

    @property
    def recorded(self) -> dict[str, Any]:
        """The settings that a dataset records."""
        limit_db = self.drying.limit_db
        return {
            "filter": asdict(self.settings) | {"forgetting": self.settings.factors},
            "backend": self.backend,
            "device": self.device,
            "keep_room_s": max(self._drying_of(name).keep_room_s or 0.0 for name in self.names),
            "max_attenuation_db": limit_db if limit_db < math.inf else None,
            "array": self.drying.array,
        }

    def continuing(self, run: Run) -> MethodSet:
        """For a dataset that was begun earlier.

        It keeps its weights, though they are retired, and its dryness where none is named.
        """
        weights = as_begun(_parse(self.weights), run.weights_sha256)
        unnamed: dict[str, Any] = {
            name: run.flat().get(name)
            for name in ("keep_room_s", "max_attenuation_db")
            if getattr(self.drying, name) is None
        }
        data = self.weights if weights.digest == self.digest else weights.to_bytes()
        for name in self.names:
            if entry_of(name).bandnet:
                check_method(name, self.drying, weights)
        return replace(self, weights=data, drying=replace(self.drying, **unnamed))

    def picking(self, channel: int | None) -> tuple[MethodSet, int | None]:
        """For giving one channel: the methods, and the channel to load. An array needs them all."""
        return (replace(self, channel=channel), None) if self.drying.array else (self, channel)

    def needs_gtcrn(self, method: str) -> bool:
        return self.setup(method).needs_gtcrn

    def setup(self, method: str) -> Setup:
        return Setup.of(method, self.settings, self._drying_of(method), self.networks)

    def dereverberator(
        self, method: str, rate: int, channels: int, channel: int | None = None
    ) -> Dereverberator:
        return Dereverberator(
            rate,
            channels,
            method,
            weights=_parse(self.weights),
            settings=self.settings,
            backend=self.backend,
            device=self.device,
            channel=channel,
            **asdict(self._drying_of(method)),
        )

    def _drying_of(self, method: str) -> Drying:
        entry, keep_room_s = entry_of(method), self.drying.keep_room_s
        if entry.bandnet not in _parse(self.weights).bandnets:
            keep_room_s = 0.0
        elif keep_room_s is None:
            keep_room_s = 0.0 if self.to_direct_path else KEEP_ROOM_S
        return Drying(
            keep_room_s, self.drying.max_attenuation_db, self.drying.array and entry.array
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
