"""The library's entry points: a live stream, and a whole recording."""

from pathlib import Path
from typing import Any

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.checks import (
    as_float,
    check_channel,
    check_channels,
    check_count,
    check_rate,
    make_transposed_error,
)
from kpfcp_core.cores import count_usable_cores
from kpfcp_core.engine import AnalysisStage, EnhanceStage
from kpfcp_core.errors import InputError
from kpfcp_core.methods.enhancer import MethodConfig
from kpfcp_core.methods.names import parse_method_name
from kpfcp_core.methods.registry import (
    check_estimator_is_used,
    choose_default_method,
    configure_method,
    needs_model,
)
from kpfcp_core.settings import BACKENDS, Drying, FilterSettings
from kpfcp_core.threads import allow_threads
from kpfcp_core.user_models import open_model
from kpfcp_core.weights import Weights, load_weights


class MethodStream:
    """Runs a configured method on a stream. `Dereverberator` configures one from its options."""

    def __init__(
        self,
        config: MethodConfig,
        sample_rate: int,
        channels: int,
        channel: int | None,
        threads: int | None = None,
    ) -> None:
        self._rate, self._channels = check_rate(sample_rate), check_channels(channels)
        self._config = config
        self._threads = count_usable_cores() if threads is None else check_count("threads", threads)
        self._only = None if channel is None else check_channel(channel, self._channels)
        self._one_dimensional = channels == 1
        self._stages: tuple[AnalysisStage, EnhanceStage] | None = self._start()

    @property
    def latency(self) -> int | None:
        """The output trails the input by at most this many samples. It is None if offline."""
        self._stages = self._stages or self._start()
        return self._stages[1].latency

    def process(self, chunk: Any) -> Samples:
        """Take (samples,) or (samples, channels) of any length; return the float32 now ready."""
        return self._push(as_float(chunk), last=False)

    def flush(self) -> Samples:
        """Return the rest of the output. The next chunk begins a new stream."""
        shape = (0,) if self._one_dimensional else (0, self._channels)
        return self._push(np.empty(shape, np.float32), last=True)

    def _start(self) -> tuple[AnalysisStage, EnhanceStage]:
        signal = (self._rate, self._channels, self._only)
        with allow_threads(self._threads):
            return AnalysisStage([self._config], *signal), EnhanceStage(self._config, *signal)

    def _push(self, audio: Samples, *, last: bool) -> Samples:
        columns = audio[:, None] if audio.ndim == 1 else audio
        if columns.shape[1] != self._channels:
            if audio.ndim == 2 and len(audio) == self._channels:
                raise make_transposed_error(audio)
            raise InputError(f"expected {self._channels} channels; got the shape {audio.shape}")
        self._one_dimensional = audio.ndim == 1
        analysis, enhance = self._stages or self._start()
        self._stages = None if last else (analysis, enhance)
        parts = [enhance.process(block) for block in analysis.process(columns, last=last)]
        out = np.concatenate(parts) if parts else columns[:, : None if self._only is None else 1]
        return out[:, 0] if self._one_dimensional or self._only is not None else out


class Dereverberator(MethodStream):
    """Dereverberates a stream, chunk by chunk, in flat memory.

    Args:
        method: `refined`, `refined-offline`, `kpfcp`, `kpfcp:P`, `fcp`, `gtcrn`, `fcp-offline`,
            `wpe`, `awpe`, `kawpe` or `observed`; or your own model, as `python:MODULE:NAME`,
            `onnx:FILE` or an entry point's name. By default `refined`, or `kpfcp` for weights that
            hold GTCRN alone. Settings in the name, as in `refined+keep_room=0.2`, replace those
            below.
        weights: a file of weights; by default the shipped ones.
        settings: for the filters of `kpfcp`, `fcp` and `fcp-offline`.
        backend: `native` or `torch`, for the networks.
        device: where the back end `torch` runs, and your own model.
        keep_room_s: the decay time of the room that is left, from 0 (the direct path) to 0.5.
            By default a short room, or 0 where the method or the weights can keep none.
        max_attenuation_db: nothing is turned down by more. 0 returns the input.
        array: the channels are one microphone array, to be used together rather than apart.
        channel: give only this one, as (samples,).
        estimator: your own model, in place of GTCRN before `kpfcp`, `fcp` or `fcp-offline`.
        threads: how many may share the channels, and the windows of `refined-offline`. By default
            one for each core. The output is the same with any number.
    """

    def __init__(
        self,
        sample_rate: int,
        channels: int = 1,
        method: str | None = None,
        *,
        weights: str | Path | Weights | None = None,
        settings: FilterSettings | None = None,
        backend: str = BACKENDS[0],
        device: str = "cpu",
        keep_room_s: float | None = None,
        max_attenuation_db: float | None = None,
        array: bool = False,
        channel: int | None = None,
        estimator: str | None = None,
        threads: int | None = None,
    ) -> None:
        loaded = weights if isinstance(weights, Weights) else load_weights(weights)
        name = parse_method_name(choose_default_method(loaded) if method is None else method)
        drying = Drying(keep_room_s, max_attenuation_db, array)
        if estimator is not None:
            check_estimator_is_used([name.method])
        config = configure_method(
            name.method,
            loaded,
            *name.apply(settings or FilterSettings(), drying),
            backend,
            device,
            model=open_model(name.method, device) if needs_model(name.method) else None,
            estimator=None if estimator is None else open_model(estimator, device),
        )
        super().__init__(config, sample_rate, channels, channel, threads)


def dereverberate(
    audio: Any, sample_rate: int, method: str | None = None, **options: Any
) -> Samples:
    """Dereverberate a whole recording. Methods and options are `Dereverberator`'s.

    Args:
        audio: floats or integers, (samples,) or (samples, channels).

    Returns:
        Float32 of the same shape, aligned with the input, with full scale at 1.
    """
    samples = as_float(audio)
    channels = samples.shape[1] if samples.ndim == 2 else 1
    if 0 < len(samples) <= 8 < channels:
        raise make_transposed_error(samples)
    return Dereverberator(sample_rate, channels, method, **options)._push(samples, last=True)
