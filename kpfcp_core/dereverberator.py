"""The library's entry points: a live stream, and a whole recording."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np

from kpfcp_core.arrays import Samples
from kpfcp_core.checks import as_float, check_channel, check_channels, check_rate, transposed
from kpfcp_core.dsp.resampling import held_back_s
from kpfcp_core.dsp.stft import FRAME
from kpfcp_core.engine import Back, Front
from kpfcp_core.errors import InputError
from kpfcp_core.methods.setup import Setup, default_method
from kpfcp_core.networks.prepared import prepare
from kpfcp_core.settings import BACKENDS, SAMPLE_RATE, Drying, FilterSettings
from kpfcp_core.weights import Weights, load_weights


class Dereverberator:
    """Dereverberates a stream, chunk by chunk, in flat memory.

    Args:
        method: `refined`, `refined-offline`, `kpfcp`, `kpfcp:P`, `fcp`, `gtcrn`, `fcp-offline`,
            `wpe`, `awpe`, `kawpe` or `observed`. By default `refined`, or `kpfcp` for weights
            that hold GTCRN alone.
        weights: a file of weights; by default the shipped ones.
        settings: for the filters of `kpfcp`, `fcp` and `fcp-offline`.
        backend: `native` or `torch`, for the networks.
        device: where the back end `torch` runs.
        keep_room_s: the decay time of the room that is left, from 0 (the direct path) to 0.5.
            By default a short room, or 0 where the method or the weights can keep none.
        max_attenuation_db: nothing is turned down by more. 0 returns the input.
        array: the channels are one microphone array, to be used together rather than apart.
        channel: give only this one, as (samples,).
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
    ) -> None:
        self._rate, self._channels = check_rate(sample_rate), check_channels(channels)
        loaded = weights if isinstance(weights, Weights) else load_weights(weights)
        self._setup = Setup.of(
            default_method(loaded) if method is None else method,
            settings or FilterSettings(),
            Drying(keep_room_s, max_attenuation_db, array),
            prepare(loaded, backend, device),
        )
        self._only = None if channel is None else check_channel(channel, self._channels)
        self._flat = channels == 1
        self._path: tuple[list[Front], Back] | None = self._start()

    @property
    def latency(self) -> int | None:
        """The most samples by which output trails input; None for a method that is offline."""
        live = self._setup.networks.weights.resamples_live
        return _latency(self._rate, live) if self._setup.entry.online else None

    def process(self, chunk: Any) -> Samples:
        """Take (samples,) or (samples, channels) of any length; return the float32 now due."""
        return self._push(as_float(chunk), last=False)

    def flush(self) -> Samples:
        """Return the rest of the output. The next chunk begins a new stream."""
        shape = (0,) if self._flat else (0, self._channels)
        return self._push(np.empty(shape, np.float32), last=True)

    def _start(self) -> tuple[list[Front], Back]:
        fronts = [
            Front(
                self._rate,
                self._setup.networks,
                gtcrn=self._setup.needs_gtcrn and self._only in (None, k),
            )
            for k in range(self._channels)
        ]
        return fronts, Back(self._rate, self._channels, self._setup, self._only)

    def _push(self, audio: Samples, *, last: bool) -> Samples:
        columns = audio[:, None] if audio.ndim == 1 else audio
        if columns.shape[1] != self._channels:
            if audio.ndim == 2 and len(audio) == self._channels:
                raise transposed(audio)
            raise InputError(f"expected {self._channels} channels; got the shape {audio.shape}")
        self._flat = audio.ndim == 1
        fronts, back = self._path or self._start()
        self._path = None if last else (fronts, back)
        each = (front.process(x, last=last) for front, x in zip(fronts, columns.T, strict=True))
        parts = [back.process(blocks) for blocks in zip(*each, strict=True)]
        out = np.concatenate(parts) if parts else columns[:, : None if self._only is None else 1]
        return out[:, 0] if self._flat or self._only is not None else out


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
        raise transposed(samples)
    return Dereverberator(sample_rate, channels, method, **options)._push(samples, last=True)


@functools.cache
def _latency(rate: int, live: bool) -> int:
    """A frame, and at other rates what each resampler holds back."""
    if rate == SAMPLE_RATE:
        return FRAME - 1
    down, up = held_back_s(rate, SAMPLE_RATE, live=live), held_back_s(SAMPLE_RATE, rate, live=live)
    return int(np.ceil((FRAME / SAMPLE_RATE + down + up) * rate))
