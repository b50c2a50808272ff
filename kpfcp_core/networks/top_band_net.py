"""A small network that gives each band above 8 kHz a gain, from what BandNet did under them.

It reads only ratios of powers, so level is irrelevant, and it fits behind any BandNet. The bands
share its weights, so a rate may have any number of them. The features and the weights are part of
chain version 2.
"""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from kpfcp_core.array_types import RealArray, Spectrum, Tensors
from kpfcp_core.dsp.power import MIN_POWER, power

WEIGHTS_FILE = Path(__file__).parents[1] / "weights" / "top-bands.safetensors"
TOP_LOOKAHEAD, LOW_LOOKAHEAD = 2, 1
"""The powers run this many frames ahead of the gains, within the latency that the chain has."""

_LOW_EDGES = np.array([3, 32, 80, 128, 176, 208, 232])  # bins: 100 Hz to 7.25 kHz
LOW_BANDS = len(_LOW_EDGES) - 1
_LAGS = np.array([0, 1, 2, 3, 4, 6, 9])
_UNIT_DB = 20  # Levels are counted in these.
_RANGE = 60 / _UNIT_DB
_SILENT = 10 * np.log10(2 * MIN_POWER) / _UNIT_DB
_SLOPES = np.array([3, 60, 200, 6])[:, None] / _UNIT_DB / 125
"""Three peaks fall, and the noise floor rises, by this much a frame. The list is in dB a second."""
_SLOW_PEAK, _FLOOR_FRAMES = len(_LAGS), 4


def measure_low_bands(spectrum: Spectrum) -> RealArray:
    """Return the mean power (frames, bands) of the STFT at 16 kHz."""
    sums = np.add.reduceat(power(spectrum[:, : _LOW_EDGES[-1]]), _LOW_EDGES[:-1], 1)
    return sums / np.diff(_LOW_EDGES).astype(np.float32)


class TopBandFeatures:
    """Describes each band by its recent levels, its decaying peaks and its noise floor."""

    def __init__(self, bands: int, keep_room_s: float, offline: bool) -> None:
        tracks = bands + 1 + 2 * LOW_BANDS
        self._settings = np.array([3 * keep_room_s, offline], np.float32)
        self._history = np.full((_LAGS[-1], tracks), _SILENT, np.float32)
        self._peaks = np.full((1, len(_SLOPES), tracks), -np.inf)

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
        own, pooled = views[..., :bands], views[..., bands]
        before, after = views[..., -2 * LOW_BANDS : -LOW_BANDS], views[..., -LOW_BANDS:]
        own_now, pooled_now = own[:, TOP_LOOKAHEAD, None], pooled[:, TOP_LOOKAHEAD, None]
        before_now = before[:, LOW_LOOKAHEAD, None]
        loudest = before[:, _SLOW_PEAK].max(1, keepdims=True)
        neighbours = [pooled_now, before_now[..., -1], after[:, LOW_LOOKAHEAD, -1:], loudest - 2]
        each = np.empty((count, views.shape[1] + len(neighbours), bands), np.float32)
        each[:, : views.shape[1]] = own
        each[:, views.shape[1] :] = np.stack(neighbours, 1)
        shared = [
            pooled - pooled_now,
            (before - before_now).reshape(count, -1),
            (after - before).reshape(count, -1),
            before_now[:, 0] - loudest + 1,
            np.broadcast_to(self._settings, (count, 2)),
        ]
        return _limit((each - own_now).swapaxes(1, 2)), _limit(np.concatenate(shared, 1))

    def _track(self, powers: RealArray) -> RealArray:
        """Map (frames, tracks) to (frames, views, tracks): the lagged levels, peaks and floor."""
        levels = np.log10(powers + MIN_POWER, dtype=np.float32) * np.float32(10 / _UNIT_DB)
        joined, frames = np.concatenate([self._history, levels]), np.arange(len(levels))
        self._history = joined[len(levels) :]
        lagged = joined[frames[:, None] + (_LAGS[-1] - _LAGS)]
        # The floor is a peak of the negated level. Brief dips and digital silence do not count.
        recent = lagged[:, :_FLOOR_FRAMES]
        negated = np.where(recent.min(1) > _SILENT, -recent.max(1), -np.inf)
        ramp = (frames[:, None, None] + 1) * _SLOPES
        raised = np.stack([levels, levels, levels, negated], 1) + ramp
        peaks = np.maximum(np.maximum.accumulate(raised), self._peaks) - ramp
        self._peaks = peaks[-1:].copy()
        peaks[:, -1] = np.where(peaks[:, -1] > -np.inf, -peaks[:, -1], levels)
        return np.concatenate([lagged, peaks], 1, dtype=np.float32)


def compute_gains(xp: Any, tensors: Any, each: Any, shared: Any) -> Any:
    """Map features to gains (..., bands) from 0 to 1. `xp` is `numpy` or `torch`."""
    bands = each.shape[-2]
    hidden = _multiply(each, tensors["each"]) + tensors["band"][:bands]
    hidden += (shared @ tensors["shared"])[..., None, :]
    hidden = _multiply(hidden.clip(0), tensors["hidden"]) + tensors["hidden_bias"]
    logits = _multiply(hidden.clip(0), tensors["output"])[..., 0] + tensors["output_bias"]
    return 1 / (1 + xp.exp(-logits.clip(-30, 30)))


@functools.cache
def load_top_band_net() -> Tensors:
    return safetensors.numpy.load_file(WEIGHTS_FILE)


def _multiply(x: Any, matrix: Any) -> Any:
    """Multiply as one matrix, which is much faster than as a stack of small ones."""
    return (x.reshape(-1, x.shape[-1]) @ matrix).reshape(*x.shape[:-1], -1)


def _limit(features: RealArray) -> RealArray:
    return np.minimum(np.maximum(features, -_RANGE, order="C"), _RANGE)
