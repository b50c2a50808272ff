"""Runs a user's model as a method, window by window, so that memory stays flat."""

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.windows import OverlappingWindows, WindowLayout
from kpfcp_core.methods.enhancer import Block, MethodConfig, MethodSpec, Signal

_MAX_MARGIN_S = 2


class WindowedModel:
    """A model's output is at its worst near its input's ends, so the windows overlap there."""

    def __init__(self, config: MethodConfig, signal: Signal) -> None:
        assert config.model is not None
        model = config.model.load(config.device)
        self.sample_rate = rate = model.sample_rate or signal.sample_rate
        self.latency = window = model.count_window(rate)
        margin = min(window // 6, _MAX_MARGIN_S * rate)
        layout = WindowLayout(window - 2 * margin, margin, margin // 2)
        self._windows = OverlappingWindows(lambda audio: model.run(audio, rate), layout)

    def process(self, block: Block) -> Samples:
        return _join(self._windows.process(block.audio[:, 0]))

    def flush(self) -> Samples:
        return _join(self._windows.flush())


def _join(parts: list[Samples]) -> Samples:
    return np.concatenate([np.empty(0, np.float32), *parts])[:, None]


SPEC = MethodSpec(
    WindowedModel, fingerprint=lambda config: config.model.fingerprint if config.model else None
)
