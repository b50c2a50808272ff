"""The library's entry points: a live stream, and a whole recording."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np
import soxr

from kpfcp_core.arrays import Samples
from kpfcp_core.checks import as_float, check_channels, check_rate, transposed
from kpfcp_core.dsp.stft import FRAME
from kpfcp_core.engine import Back, Front
from kpfcp_core.errors import InputError
from kpfcp_core.methods import default_method, parse_method
from kpfcp_core.networks.prepared import prepare
from kpfcp_core.settings import BACKENDS, SAMPLE_RATE, FilterSettings
from kpfcp_core.weights import Weights, load_weights


class Dereverberator:
    """Dereverberates a stream, chunk by chunk, in flat memory. Channels are processed apart.

    Args:
        method: `refined`, `kpfcp`, `kpfcp:P`, `fcp`, `gtcrn`, `fcp-offline`, `wpe`, `awpe` or
            `observed`. By default `refined`, or `kpfcp` for weights without a refiner.
        weights: a file of weights; by default the shipped ones.
        settings: for the filters of `kpfcp`, `fcp` and `fcp-offline`.
        backend: `native` or `torch`, for the networks.
        device: where the back end `torch` runs.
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
    ) -> None:
        self._rate, self._channels = check_rate(sample_rate), check_channels(channels)
        loaded = weights if isinstance(weights, Weights) else load_weights(weights)
        self._networks = prepare(loaded, backend, device)
        self._method = default_method(bool(loaded.refiner)) if method is None else method
        self._entry, self._settings = parse_method(self._method, settings or FilterSettings())
        self._flat = channels == 1
        self._paths = self._start()

    @property
    def latency(self) -> int | None:
        """The most samples by which output trails input; None for a method that is offline."""
        return _latency(self._rate) if self._entry.online else None

    def process(self, chunk: Any) -> Samples:
        """Take (samples,) or (samples, channels) of any length; return the float32 now due."""
        return self._push(as_float(chunk), last=False)

    def flush(self) -> Samples:
        """Return the rest of the output. The next chunk begins a new stream."""
        shape = (0,) if self._flat else (0, self._channels)
        return self._push(np.empty(shape, np.float32), last=True)

    def _start(self) -> list[tuple[Front, Back]]:
        networks = self._networks if self._entry.needs_network else None
        return [
            (
                Front(self._rate, networks),
                Back(self._rate, self._method, self._settings, self._networks),
            )
            for _ in range(self._channels)
        ]

    def _push(self, audio: Samples, *, last: bool) -> Samples:
        columns = audio[:, None] if audio.ndim == 1 else audio
        if columns.shape[1] != self._channels:
            if audio.ndim == 2 and len(audio) == self._channels:
                raise transposed(audio)
            raise InputError(f"expected {self._channels} channels; got the shape {audio.shape}")
        self._flat = audio.ndim == 1
        self._paths = self._paths or self._start()
        outputs = []
        for (front, back), samples in zip(self._paths, columns.T, strict=True):
            parts = [back.process(block) for block in front.process(samples, last=last)]
            outputs.append(np.concatenate(parts) if parts else samples)
        if last:
            self._paths = []
        return outputs[0] if self._flat else np.stack(outputs, axis=1)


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
def _latency(rate: int) -> int:
    """A frame, and at other rates what each resampler holds back, which only a trial shows."""
    if rate == SAMPLE_RATE:
        return FRAME - 1
    seconds = FRAME / SAMPLE_RATE
    for source, target in [(rate, SAMPLE_RATE), (SAMPLE_RATE, rate)]:
        stream, chunk = soxr.ResampleStream(source, target, 1), np.zeros(source // 1000, np.float32)
        due = np.cumsum([len(stream.resample_chunk(chunk)) for _ in range(4000)]) / target
        seconds += np.max(np.arange(2, 4002) * len(chunk) / source - due)
    return int(np.ceil(seconds * rate))
