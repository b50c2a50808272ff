"""Methods whose output is known, for testing everything around a method."""

import numpy as np

from kpfcp_core.methods import METHODS
from kpfcp_core.methods.enhancer import MethodSpec
from kpfcp_core.methods.stft_enhancer import StftEnhancer, StftSpec


class Halver:
    """Halves a waveform at 24 kHz, and holds its last 100 samples back."""

    sample_rate, latency = 24_000, 100
    gain = 0.5

    def __init__(self, config, signal):
        self._pending = np.empty((0, signal.channels), np.float32)

    def process(self, block):
        audio = np.concatenate([self._pending, self.gain * block.audio])
        ready, self._pending = audio[: -self.latency], audio[-self.latency :]
        return ready

    def flush(self):
        return self._pending


HALVER = MethodSpec(Halver)


def register_stft_method(monkeypatch, change, *, live=True):
    """Add the method `toy`, which gives `change(frames)` for each block's (frames, bins)."""

    class Toy(StftEnhancer):
        held = ()

        def enhance(self, channels):
            out = change(channels[0].mixture)[:, None]
            self.held += () if live else (out,)
            return out if live else self.no_frames

        def finish(self):
            return np.concatenate([self.no_frames, *self.held])

    monkeypatch.setitem(METHODS, "toy", StftSpec(Toy, live=live))
