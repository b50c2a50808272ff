"""The methods that a job runs, with their settings and weights."""

from __future__ import annotations

import functools
import math
import re
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from kpfcp_core.dereverberator import Dereverberator
from kpfcp_core.errors import InputError
from kpfcp_core.methods.enhancer import MethodConfig
from kpfcp_core.methods.names import parse_method_name
from kpfcp_core.methods.registry import choose_default_method, configure_method, find_method
from kpfcp_core.networks.prepared import check_backend
from kpfcp_core.settings import BACKENDS, Drying, FilterSettings
from kpfcp_core.weights import Weights, load_weights, parse_weights
from schemas.run import Run
from transforms import storage


@dataclass(frozen=True)
class MethodSet:
    """Holds everything that a worker needs to run some methods, the weights included."""

    names: tuple[str, ...]
    """A name may carry settings of its own, which replace the shared ones below."""
    settings: FilterSettings
    backend: str
    device: str
    weights: bytes = field(repr=False)
    drying: Drying = field(default_factory=Drying)
    """This is what was asked for. Each method takes the part that it can do."""
    channel: int | None = None
    """Only this channel of an array is returned."""
    to_direct_path: bool = False
    """If set, no room is kept by default, as when the output is scored."""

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
        loaded = read_weights(weights)
        settings, drying = settings or FilterSettings(), drying or Drying()
        default = choose_default_method(loaded)
        names = [re.sub(r"^default(?=\+|$)", default, str(x)) for x in methods or [default]]
        names = list(dict.fromkeys([*baselines, *names]))
        for name in names:
            parsed = parse_method_name(name)
            own = (loaded, *parsed.apply(settings, drying), backend, device)
            configure_method(parsed.method, *own, strict=name not in baselines)
        check_backend(backend, device)
        return cls(tuple(names), settings, backend, device, loaded.to_bytes(), drying)

    @property
    def parsed_weights(self) -> Weights:
        return _parse(self.weights)

    @functools.cached_property
    def digest(self) -> str:
        return self.parsed_weights.digest

    @property
    def recorded_settings(self) -> dict[str, Any]:
        """A dataset records these settings, and refuses to resume with others."""
        configs = {name: self.get_config(name) for name in self.names}
        fingerprints = {name: x for name, c in configs.items() if (x := c.spec.fingerprint(c))}
        sharing = [x for x in configs if "keep_room_s" not in parse_method_name(x).settings]
        limit_db = self.drying.limit_db
        return {
            "filter": asdict(self.settings) | {"forgetting": self.settings.factors},
            "backend": self.backend,
            "device": self.device,
            "keep_room_s": max((configs[name].keep_room_s for name in sharing), default=0.0),
            "max_attenuation_db": limit_db if limit_db < math.inf else None,
            "array": self.drying.array,
        } | ({"fingerprints": fingerprints} if fingerprints else {})

    def resume_from(self, run: Run, weights: Weights) -> MethodSet:
        """Take on the weights of an earlier run, and its drying if none is named."""
        unnamed: dict[str, Any] = {
            name: run.flatten_settings().get(name)
            for name in ("keep_room_s", "max_attenuation_db")
            if getattr(self.drying, name) is None
        }
        data = self.weights if weights.digest == self.digest else weights.to_bytes()
        for name in map(parse_method_name, self.names):
            if find_method(name.method).keeps_room:  # which older weights may be unable to do
                configure_method(name.method, weights, *name.apply(self.settings, self.drying))
        return replace(self, weights=data, drying=replace(self.drying, **unnamed))

    def select_channel(self, channel: int | None) -> tuple[MethodSet, int | None]:
        """Return the methods for one output channel, and the channel to load: all, for an array."""
        return (replace(self, channel=channel), None) if self.drying.array else (self, channel)

    def get_config(self, method: str) -> MethodConfig:
        """Return one method's config, with the part of `drying` that it can do."""
        name = parse_method_name(method)
        settings, drying = name.apply(self.settings, self.drying)
        own = (self.parsed_weights, settings, drying, self.backend, self.device)
        return configure_method(name.method, *own, to_direct_path=self.to_direct_path, strict=False)

    def make_dereverberator(
        self, method: str, rate: int, channels: int, channel: int | None = None
    ) -> Dereverberator:
        config = self.get_config(method)
        return Dereverberator(
            rate,
            channels,
            method,
            weights=config.weights,
            settings=self.settings,
            backend=self.backend,
            device=self.device,
            channel=channel,
            **asdict(Drying(config.keep_room_s, self.drying.max_attenuation_db, config.array)),
        )


def read_weights(url: str | None) -> Weights:
    if url is None:
        return load_weights()
    try:
        return parse_weights(storage.read(storage.normalise(url)), url)
    except OSError as error:
        raise InputError(f"cannot read the weights {url}: {storage.error_text(error)}") from error


@functools.lru_cache(maxsize=4)
def _parse(weights: bytes) -> Weights:
    return parse_weights(weights, "in the pipeline")
