"""The engine's two halves as steps: the network once, then each method."""

from __future__ import annotations

import functools
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from kpfcp_core.arrays import Samples
from kpfcp_core.checks import as_float, check_rate
from kpfcp_core.dereverberator import Dereverberator
from kpfcp_core.engine import Back, Front
from kpfcp_core.errors import InputError
from kpfcp_core.methods import default_method, parse_method
from kpfcp_core.networks.prepared import Networks, check_backend, check_refiner, prepare
from kpfcp_core.settings import BACKENDS, SAMPLE_RATE, FilterSettings
from kpfcp_core.weights import Weights, load_weights, parse_weights
from kpfcp_core.weights.retired import as_begun
from schemas.records import Item
from transforms import storage
from transforms.steps.load import open_item
from transforms.utterance import Step, Utterance


@dataclass(frozen=True)
class Engine:
    """Everything that a worker needs to run some methods, the weights included."""

    methods: tuple[str, ...]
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
    ) -> Engine:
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

    @property
    def digest(self) -> str:
        return _parse(self.weights).digest

    def as_begun(self, digest: str | None) -> Engine:
        """The engine for going on with a dataset whose weights have this digest."""
        return replace(self, weights=as_begun(_parse(self.weights), digest).to_bytes())

    def needs_network(self, method: str) -> bool:
        return parse_method(method, self.settings)[0].needs_network

    def stream(self, method: str, rate: int, channels: int) -> Dereverberator:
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


@dataclass(frozen=True)
class Streamed:
    """A method's output for a long recording, computed as it is iterated."""

    item: Item
    channel: int | None
    engine: Engine
    method: str

    def __iter__(self) -> Iterator[Samples]:
        with open_item(self.item, self.channel) as clip:
            live = self.engine.stream(self.method, clip.rate, clip.channels)
            for block in clip.blocks():
                yield live.process(block)
            yield live.flush()


@dataclass(frozen=True)
class Estimate(Step):
    stage, label = "network", "GTCRN"

    engine: Engine

    def warm_up(self) -> None:
        for method in self.engine.methods:
            self.engine.stream(method, SAMPLE_RATE, 1)

    def apply(self, utterance: Utterance) -> Utterance:
        if utterance.audio is None and "item" in utterance._notes:
            return utterance
        start, audio = time.perf_counter(), as_float(utterance.audio)
        needed = any(map(self.engine.needs_network, self.engine.methods))
        rate, networks = check_rate(utterance.sample_rate), self.engine.networks if needed else None
        channels = audio[None] if audio.ndim == 1 else audio.T
        blocks = [list(Front(rate, networks).process(x, last=True)) for x in channels]
        return utterance._note(blocks=blocks, network_s=time.perf_counter() - start)


@dataclass(frozen=True)
class Filter(Step):
    stage, label = "filter", "Filter"

    engine: Engine

    def apply(self, utterance: Utterance) -> Utterance:
        engine, notes = self.engine, utterance._notes
        outputs: dict[str, Samples | Streamed] = dict(utterance.outputs)
        timings = dict(notes.get("timings", {}))
        for method in engine.methods:
            if utterance.audio is None:
                outputs[method] = Streamed(notes["item"], notes["channel"], engine, method)
                continue
            start, channels = time.perf_counter(), []
            for blocks in notes["blocks"]:
                back = Back(utterance.sample_rate, method, engine.settings, engine.networks)
                channels.append(np.concatenate([back.process(block) for block in blocks]))
            outputs[method] = np.stack(channels, 1).reshape(np.shape(utterance.audio))
            timings[method] = {
                "network_s": notes["network_s"] if engine.needs_network(method) else 0.0,
                "filter_s": time.perf_counter() - start,
            }
        return replace(utterance, outputs=outputs)._note(blocks=None, timings=timings)
