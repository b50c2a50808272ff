"""Brings a result from 16 kHz back to a higher rate, with a gain for each band above 8 kHz.

From chain version 2 on, it takes the place of `RateBridge`, which has one gain for them all.
"""

import numpy as np

from kpfcp_core.array_types import RealArray, Samples, Spectrum
from kpfcp_core.dsp.fifo import Fifo
from kpfcp_core.dsp.live_resampler import LiveResampler
from kpfcp_core.dsp.stft import HOP
from kpfcp_core.dsp.top_bands import design_top_bands
from kpfcp_core.methods.enhancer import MethodConfig
from kpfcp_core.networks.top_band_net import (
    LOW_BANDS,
    LOW_LOOKAHEAD,
    TOP_LOOKAHEAD,
    TopBandFeatures,
    compute_gains,
    load_top_band_net,
    measure_low_bands,
)
from kpfcp_core.settings import SAMPLE_RATE

_BATCH_FRAMES = 128  # Their spectra fit the CPU's cache.


class TopBandBridge:
    """Each step analyses one frame of the input, and synthesises one `TOP_LOOKAHEAD` before it."""

    def __init__(self, config: MethodConfig, rate: int) -> None:
        self._bands, self._up = design_top_bands(rate), LiveResampler(SAMPLE_RATE, rate)
        hop, (bands, bins) = self._bands.hop, self._bands.spreading.shape
        self._features = TopBandFeatures(bands, config.keep_room_s, not config.spec.live)
        self._min_gain = 10 ** (-config.max_attenuation_db / 20)
        self._low_frames_a_step = hop * SAMPLE_RATE / (rate * HOP)
        self._input, self._mixture, self._under, self._above = Fifo(), Fifo(), Fifo(), Fifo()
        self._low = np.empty((0, 2 * LOW_BANDS), np.float32)
        """These are the low bands' powers before and after the method, from `_first_low` on."""
        self._last_hop, self._overlap = np.zeros(hop, np.float32), np.zeros((1, hop), np.float32)
        self._waiting = np.zeros((TOP_LOOKAHEAD, bins), np.complex64)
        self._lead_in = (TOP_LOOKAHEAD + 1) * hop
        self._first_low = self._steps = self._received = self._resampled = self._done = 0

    def add_input(self, samples: Samples, mixture: Spectrum) -> None:
        self._input.put(samples)
        self._received += len(samples)
        if len(mixture):
            self._mixture.put(measure_low_bands(mixture).ravel())

    def process(self, enhanced: Spectrum, result: Samples, last: bool) -> Samples:
        """Turn the method's next frames and samples into the next output at the original rate."""
        if len(enhanced):
            mixture = self._mixture.take(len(enhanced) * LOW_BANDS).reshape(-1, LOW_BANDS)
            both = np.concatenate([mixture, measure_low_bands(enhanced)], 1)
            self._low = np.concatenate([self._low, both])
        low = self._take_low_bands(last)
        for start in range(0, len(low), _BATCH_FRAMES):
            self._filter(low[start : start + _BATCH_FRAMES])
        self._under.put(under := self._up.resample_chunk(result, last=last))
        self._resampled += len(under)
        filtered = (self._steps - TOP_LOOKAHEAD - 1) * self._bands.hop
        count = max(min(self._resampled, filtered, self._received) - self._done, 0)
        self._done += count
        return self._under.take(count) + self._above.take(count)

    def _take_low_bands(self, last: bool) -> RealArray:
        """Return the low bands' powers for each step that can now be taken."""
        end = self._received // self._bands.hop + (TOP_LOOKAHEAD + 2 if last else 0)
        shift, wanted = 1 + LOW_LOOKAHEAD - self._first_low, []  # their frame 1 is centred on 0
        for step in range(self._steps, end):
            frame = round((step - TOP_LOOKAHEAD) * self._low_frames_a_step) + shift
            if frame >= len(self._low) and not last:
                break
            wanted.append(min(frame, len(self._low) - 1))
        low = self._low.take(wanted, 0) if wanted else self._low[:0]
        if wanted:
            self._low, self._first_low = self._low[wanted[-1] :], self._first_low + wanted[-1]
        return low

    def _filter(self, low: RealArray) -> None:
        steps, hop = len(low), self._bands.hop
        samples = np.concatenate([self._last_hop, self._input.take(steps * hop)])
        if missing := (steps + 1) * hop - len(samples):  # zeros would sound like a consonant
            samples = np.pad(samples, (0, missing), "reflect")
        spectrum = self._bands.analyse(samples)
        features = self._features.process(
            self._bands.measure(spectrum), low[:, :LOW_BANDS], low[:, LOW_BANDS:]
        )
        gains = compute_gains(np, load_top_band_net(), *features)
        if self._min_gain:
            gains = self._min_gain + (1 - self._min_gain) * gains
        delayed = np.concatenate([self._waiting, spectrum])
        halves = self._bands.synthesise(delayed[:steps], gains)
        out = (halves[:, 0] + np.concatenate([self._overlap, halves[:-1, 1]])).ravel()
        self._above.put(out[self._lead_in :])
        self._last_hop, self._waiting = samples[-hop:], delayed[steps:]
        self._overlap, self._lead_in = halves[-1:, 1], max(self._lead_in - len(out), 0)
        self._steps += steps
