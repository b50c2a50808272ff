"""A small network that gives each band above 8 kHz a gain, from what BandNet did under them.

It reads only ratios of powers, so level is irrelevant, and it fits behind any BandNet. The bands
share its weights, so a rate may have any number of them. The features and the weights are part of
chain versions 2 and 3.
"""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from kpfcp_core.array_types import RealArray, Spectrum, Tensors
from kpfcp_core.dsp.power import MIN_POWER

WEIGHTS_FILE = Path(__file__).parents[1] / "weights" / "top-bands.safetensors"
TOP_LOOKAHEAD, LOW_LOOKAHEAD = 2, 1
"""The powers run this many frames ahead of the gains, within the latency that the chain has."""

_LOW_WIDTHS = np.array([3, 29, 48, 48, 48, 32, 24])  # In bins. The first, to 100 Hz, is left out.
LOW_BANDS = len(_LOW_WIDTHS) - 1
_LOW_POOLING = np.diag(1 / _LOW_WIDTHS)[:, 1:].repeat(2 * _LOW_WIDTHS, 0).astype(np.float32)
_LAGS = np.array([0, 1, 2, 3, 4, 6, 9])
_UNIT_DB = 20  # Levels are counted in these.
_RANGE = 60 / _UNIT_DB
_SILENT = 10 * math.log10(2 * MIN_POWER) / _UNIT_DB
_SLOPES = np.array([3, 60, 200, 6])[:, None] / _UNIT_DB / 125
"""Three peaks fall, and the noise floor rises, by this much a frame. The list is in dB a second."""
_SLOW_PEAK, _FLOOR_FRAMES = len(_LAGS), 4
_VIEWS = len(_LAGS) + len(_SLOPES)
_BAND_FEATURES = _VIEWS + 4


def measure_low_bands(spectrum: Spectrum) -> RealArray:
    """Return the mean power (frames, bands) of the STFT at 16 kHz."""
    parts = np.ascontiguousarray(spectrum).view(np.float32)
    return np.square(parts[:, : len(_LOW_POOLING)]) @ _LOW_POOLING


class TopBandFeatures:
    """Describes each band by its recent levels, its decaying peaks and its noise floor.

    A live stream calls this for every frame, so it is written in few NumPy calls.
    """

    def __init__(self, bands: int, keep_room_s: float, offline: bool) -> None:
        tracks = bands + 1 + 2 * LOW_BANDS
        self._minuends, self._subtrahends, offsets = _list_differences(bands)
        self._offsets = np.concatenate([offsets[:-2], [3 * keep_room_s, offline]], dtype="f4")
        self._history = np.full((_LAGS[-1], tracks), _SILENT, np.float32)
        self._peaks = np.full((len(_SLOPES), tracks), -np.inf)

    def process(
        self, top: RealArray, mixture: RealArray, enhanced: RealArray
    ) -> tuple[RealArray, RealArray]:
        """Return the features (frames, bands, 15) of each band, and (frames, 151) of them all.

        Args:
            top: the input's power in each band above 8 kHz, in one frame or more.
            mixture, enhanced: `measure_low_bands` of BandNet's input and output.
        """
        count, bands = top.shape
        views = self._track(np.concatenate([top, top.sum(1, keepdims=True), mixture, enhanced], 1))
        loudest = views[:, _SLOW_PEAK, -2 * LOW_BANDS : -LOW_BANDS].max(1, keepdims=True)
        levels = np.concatenate([views.reshape(count, -1), loudest], 1)
        features = levels.take(self._minuends, 1) + self._offsets
        features -= levels.take(self._subtrahends, 1)
        features.clip(-_RANGE, _RANGE, out=features)
        own = bands * _BAND_FEATURES
        return features[:, :own].reshape(count, bands, -1), features[:, own:]

    def _track(self, powers: RealArray) -> RealArray:
        """Map (frames, tracks) to (frames, views, tracks): the lagged levels, peaks and floor."""
        levels = np.log10(powers + MIN_POWER, dtype=np.float32) * (10 / _UNIT_DB)
        joined, (lags, ramp) = np.concatenate([self._history, levels]), _lay_out(len(levels))
        self._history, lagged = joined[len(levels) :], joined.take(lags, 0)
        # The floor is a peak of the negated level. Brief dips and digital silence do not count.
        recent, raised = lagged[:, :_FLOOR_FRAMES], levels[:, None] + ramp
        raised[:, -1] = np.where(recent.min(1) > _SILENT, ramp[:, -1] - recent.max(1), -np.inf)
        peaks = np.maximum(np.maximum.accumulate(raised), self._peaks) - ramp
        self._peaks, negated = peaks[-1].copy(), peaks[:, -1]
        peaks[:, -1] = np.where(negated > -np.inf, -negated, levels)
        return np.concatenate([lagged, peaks], 1, dtype=np.float32)


@functools.lru_cache(maxsize=8)
def _lay_out(count: int) -> tuple[NDArray[np.intp], RealArray]:
    """Return where each of `count` frames finds its lags, and how far its peaks have fallen."""
    frames = np.arange(count)
    return frames[:, None] + (_LAGS[-1] - _LAGS), (frames[:, None, None] + 1) * _SLOPES


@functools.cache
def _list_differences(bands: int) -> tuple[NDArray[np.intp], NDArray[np.intp], RealArray]:
    """List the features. Each is one level minus another, both by index, plus a constant."""
    views = np.arange(_VIEWS * (bands + 1 + 2 * LOW_BANDS)).reshape(_VIEWS, -1)
    pooled, loudest = views[:, bands], views.size
    before, after = views[:, -2 * LOW_BANDS : -LOW_BANDS], views[:, -LOW_BANDS:]
    pooled_now, before_now = pooled[TOP_LOOKAHEAD], before[LOW_LOOKAHEAD]
    differences: list[tuple[Any, Any, float]] = []
    for own in views[:, :bands].T:
        others = [*own, pooled_now, before_now[-1], after[LOW_LOOKAHEAD, -1]]
        differences += [(others, own[TOP_LOOKAHEAD], 0), (loudest, own[TOP_LOOKAHEAD], -2)]
    differences += [(pooled, pooled_now, 0), (before, before_now, 0), (after, before, 0)]
    differences += [(before_now, loudest, 1), ([0, 0], 0, 0)]  # the last two hold the settings
    columns = zip(*(np.broadcast_arrays(*x) for x in differences), strict=True)
    minuends, subtrahends, offsets = (np.concatenate(x, axis=None) for x in columns)
    return minuends, subtrahends, offsets


def compute_gains(xp: Any, tensors: Any, each: Any, shared: Any) -> Any:
    """Map features to gains (..., bands) from 0 to 1. `xp` is `numpy` or `torch`."""
    *frames, bands, _ = each.shape
    # One large matrix is multiplied much faster than a stack of small ones.
    hidden = (each.reshape(-1, _BAND_FEATURES) @ tensors["each"]).reshape(*frames, bands, -1)
    hidden += tensors["band"][:bands]
    hidden += (shared @ tensors["shared"])[..., None, :]
    hidden = hidden.clip(0).reshape(-1, hidden.shape[-1]) @ tensors["hidden"]
    logits = (hidden + tensors["hidden_bias"]).clip(0) @ tensors["output"]
    return (0.5 + 0.5 * xp.tanh(0.5 * (logits + tensors["output_bias"]))).reshape(*frames, bands)


@functools.cache
def load_top_band_net() -> Tensors:
    return safetensors.numpy.load_file(WEIGHTS_FILE)
