"""Predicts the room's tail for BandNet, with a Kronecker-factored linear filter."""

from dataclasses import replace

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.dsp.power import power
from kpfcp_core.filters.prediction import DelayedPrediction
from kpfcp_core.settings import FilterSettings

# BandNet is trained behind exactly these: changing one changes the format of the weights.
_SETTINGS = FilterSettings(k1=10, k2=4, order=2, forgetting=0.9995, initial_inverse=0.001)
_BINS = 128  # Above 4 kHz, tails are short and noise is strong.
_DELAY = 3  # Nearer frames overlap this one, and would predict the speech itself.
_WEIGHT_FLOOR = 1e-3
_FADE_START_FRAME, _FADE_FRAMES, _FINAL_GAIN = 1250, 3000, 0.6

LIVE_UPDATE_INTERVAL = 2
"""The live chain's filter adapts on every second frame, between those on which the bands run."""
_WARM_UP_FRAMES = 500
_SEARCH_STEP_FRAMES = 50  # Neighbouring frames would nearly tie, and rounding would choose.


class TailPredictor:
    """Predicts each frame of the mixture from its earlier ones.

    Args:
        update_interval: the filter adapts once in this many frames. Frames overlap, so one can
            stand for its neighbours: it counts that many times, and the memory is as long.
    """

    def __init__(self, update_interval: int = 1) -> None:
        settings = replace(
            _SETTINGS,
            forgetting=_SETTINGS.factors[0] ** update_interval,
            initial_inverse=_SETTINGS.initial_inverse * update_interval,
        )
        self.prediction = DelayedPrediction(
            _BINS, 1, _DELAY, settings, kronecker=True, update_interval=update_interval
        )

    def process(self, mixture: Spectrum, level: RealArray) -> Spectrum:
        low = mixture[:, :_BINS]
        weight = power(low) + _WEIGHT_FLOOR * np.square(level)[:, None]
        tail = np.zeros_like(mixture)
        tail[:, :_BINS] = low - self.prediction.process(low, low[:, None], weight)
        return tail


class FadingTailPredictor(TailPredictor):
    """Attenuates the tail after 10 s, while the filter goes on growing for most of a minute.

    At full strength the filter learns speech that repeats, and BandNet then does worse than it did
    at the start.
    """

    def __init__(self, update_interval: int = 1) -> None:
        super().__init__(update_interval)
        self._frames = 0

    def process(self, mixture: Spectrum, level: RealArray) -> Spectrum:
        late = np.maximum(self._frames + np.arange(len(mixture)) - _FADE_START_FRAME, 0)
        self._frames += len(mixture)
        gain = _FINAL_GAIN + (1 - _FINAL_GAIN) * np.exp(-late / _FADE_FRAMES)
        return super().process(mixture, level) * gain.astype(np.float32)[:, None]


def predict_converged_tail(
    mixture: Spectrum,
    level: RealArray,
    passes: int = 1,
    *,
    warm_up_frames: int | None = None,
    update_interval: int = 1,
) -> Spectrum:
    """Predict a whole recording's tail, with a filter that has made `passes` over it already.

    Args:
        warm_up_frames: those passes take only the loudest stretch of this length.
    """
    predictor = TailPredictor(update_interval)
    warm_up = slice(None) if warm_up_frames is None else _find_loudest(mixture, warm_up_frames)
    for _ in range(passes):
        predictor.process(mixture[warm_up], level[warm_up])
        predictor.prediction.pause()
    return predictor.process(mixture, level)


def predict_window_tail(mixture: Spectrum, level: RealArray) -> Spectrum:
    """Predict the tail of an offline window, after a first pass over its loudest 4 s."""
    # The pause between the filter's passes has a fixed weight, so the filter needs a fixed level.
    peak = level.max()
    scaled = mixture * (1 / peak), level * (1 / peak)
    return predict_converged_tail(*scaled, warm_up_frames=_WARM_UP_FRAMES) * peak


def _find_loudest(mixture: Spectrum, frames: int) -> slice:
    """Find the stretch with the largest sum of magnitudes, which a pause or one click lacks."""
    if len(mixture) <= frames:
        return slice(None)
    sums = abs(mixture[:, :_BINS]).sum(1).cumsum(dtype=float)
    starts = np.arange(0, len(mixture) - frames, _SEARCH_STEP_FRAMES)
    start = int(starts[(sums[starts + frames] - sums[starts]).argmax()])
    return slice(start, start + frames)
