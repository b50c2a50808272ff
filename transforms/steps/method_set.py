"""The methods that a job runs, with their settings and weights."""

from __future__ import annotations

import functools
import math
import re
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from kpfcp_core.dereverberator import MethodStream
from kpfcp_core.errors import InputError
from kpfcp_core.methods.enhancer import MethodConfig
from kpfcp_core.methods.names import parse_method_name
from kpfcp_core.methods.registry import (
    check_estimator_is_used,
    choose_default_method,
    configure_method,
    find_method,
    needs_model,
)
from kpfcp_core.networks.prepared import check_backend
from kpfcp_core.settings import BACKENDS, Drying, FilterSettings
from kpfcp_core.user_models import get_model_file, open_model
from kpfcp_core.user_models.model import UserModel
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
    """If set, no room is kept by default, as when the output is scored against a reference."""
    settings_in_rows: bool = False
    """If set, each row of a dataset records its method's `row_settings`."""
    models: dict[str, UserModel] = field(default_factory=dict)
    """These are the user's own models among the methods, by their names without settings."""
    estimator: UserModel | None = None

    @classmethod
    def configure(
        cls,
        methods: tuple[str, ...] = (),
        weights: str | None = None,
        settings: FilterSettings | None = None,
        backend: str = BACKENDS[0],
        device: str = "cpu",
        drying: Drying | None = None,
        estimator: str | None = None,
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
        has_settings = drying != Drying(array=drying.array) or parse_method_name(names[0]).settings
        in_rows = len(names) > 1 or bool(has_settings)
        method_set = cls(
            tuple(names),
            settings,
            backend,
            device,
            loaded.to_bytes(),
            drying,
            settings_in_rows=in_rows,
        )
        for name in names:
            method_set.get_config(name, strict=name not in baselines)
        bare = list(dict.fromkeys(parse_method_name(name).method for name in names))
        if estimator is not None:
            check_estimator_is_used(bare)
        method_set = replace(
            method_set,
            models={x: open_model(x, device, _read_file) for x in bare if needs_model(x)},
            estimator=None if estimator is None else open_model(estimator, device, _read_file),
        )
        if method_set.uses_backend:
            check_backend(backend, device)
        return method_set

    @property
    def uses_backend(self) -> bool:
        return any(self.get_config(name).uses_backend for name in self.names)

    @property
    def user_models(self) -> list[UserModel]:
        return [*self.models.values(), *filter(None, [self.estimator])]

    @property
    def model_files(self) -> list[str]:
        """These are the ONNX files that the command reads, and so must not write."""
        return [file for model in self.user_models if (file := get_model_file(model.name))]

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
        if_used = {"fingerprints": fingerprints, "settings_in_rows": self.settings_in_rows}
        if self.estimator:
            if_used["estimator"] = self.estimator.name
            fingerprints[self.estimator.name] = self.estimator.fingerprint
        return {
            "filter": asdict(self.settings) | {"forgetting": self.settings.factors},
            "backend": self.backend,
            "device": self.device,
            "keep_room_s": max((configs[name].keep_room_s for name in sharing), default=0.0),
            "max_attenuation_db": _none_if_infinite(self.drying.limit_db),
            "array": self.drying.array,
        } | {name: value for name, value in if_used.items() if value}

    @property
    def row_settings(self) -> dict[str, dict[str, float | None]]:
        """This gives the settings that each method runs with, or None for one that it lacks."""
        configs = {name: self.get_config(name) for name in self.names if self.settings_in_rows}
        return {
            name: {
                "keep_room_s": x.keep_room_s if x.spec.can_keep_room(x.weights) else None,
                "max_attenuation_db": _none_if_infinite(x.max_attenuation_db),
            }
            for name, x in configs.items()
        }

    def resume_from(self, run: Run, weights: Weights) -> MethodSet:
        """Take on the weights of an earlier run, its columns, and its drying if none is named."""
        unnamed: dict[str, Any] = {
            name: run.flatten_settings().get(name)
            for name in ("keep_room_s", "max_attenuation_db")
            if getattr(self.drying, name) is None
        }
        data = self.weights if weights.digest == self.digest else weights.to_bytes()
        for name in self.names:  # older weights may be unable to keep the room that is asked for
            if find_method(parse_method_name(name).method).keeps_room:
                replace(self, weights=data).get_config(name, strict=True)
        drying, in_rows = replace(self.drying, **unnamed), "settings_in_rows" in run.settings
        return replace(self, weights=data, drying=drying, settings_in_rows=in_rows)

    def select_channel(self, channel: int | None) -> tuple[MethodSet, int | None]:
        """Return the methods for one output channel, and the channel to load: all, for an array."""
        return (replace(self, channel=channel), None) if self.drying.array else (self, channel)

    def get_config(self, method: str, *, strict: bool = False) -> MethodConfig:
        """Return one method's config. What it cannot do of `drying` is left out, or refused."""
        name = parse_method_name(method)
        settings, drying = name.apply(self.settings, self.drying)
        own = (self.parsed_weights, settings, drying, self.backend, self.device)
        return configure_method(
            name.method,
            *own,
            to_direct_path=self.to_direct_path,
            strict=strict,
            model=self.models.get(name.method),
            estimator=self.estimator,
        )

    def make_dereverberator(
        self, method: str, rate: int, channels: int, channel: int | None = None
    ) -> MethodStream:
        return MethodStream(self.get_config(method), rate, channels, channel)


def read_weights(url: str | None) -> Weights:
    if url is None:
        return load_weights()
    try:
        return parse_weights(_read_file(url), url)
    except OSError as error:
        raise InputError(f"cannot read the weights {url}: {storage.error_text(error)}") from error


def _read_file(url: str) -> bytes:
    return storage.read(storage.normalise(url))


def _none_if_infinite(limit_db: float) -> float | None:
    return limit_db if limit_db < math.inf else None


@functools.lru_cache(maxsize=4)
def _parse(weights: bytes) -> Weights:
    return parse_weights(weights, "in the pipeline")
