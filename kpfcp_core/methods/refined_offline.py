"""The project's own chain for stored audio: a converged filter, and a network that looks ahead."""

from collections.abc import Sequence

import numpy as np

from kpfcp_core.arrays import Spectrum
from kpfcp_core.dsp.level import level_both_ways
from kpfcp_core.dsp.windows import Windows
from kpfcp_core.filters.array import ArrayFilter
from kpfcp_core.methods.base import NO_FRAMES, ArrayMethod, Frames, OnlineMethod
from kpfcp_core.methods.setup import Setup
from kpfcp_core.networks.bandnet import native
from kpfcp_core.networks.bandnet.mixer import AFTER, BEFORE
from kpfcp_core.networks.bandnet.tail import converged_tail


def _dry(setup: Setup, mixture: Spectrum) -> Spectrum:
    if not mixture.any():
        return np.zeros_like(mixture)
    level = level_both_ways(mixture)
    filtered = setup.networks.weights.bandnets["bandnet_offline"].design.filtered
    tail = converged_tail(mixture, level) if filtered else np.zeros_like(mixture)
    around = np.pad(mixture, ((BEFORE, AFTER), (0, 0)))
    network = setup.networks.bandnet("bandnet_offline", setup.keep_room_s)
    return native.combine(around, tail, network(native.describe(around, tail, level, True)), True)


class Method(OnlineMethod):
    def __init__(self, setup: Setup) -> None:
        self._windows = Windows(lambda mixture: _dry(setup, mixture))

    def process(self, frames: Frames) -> Spectrum:
        return np.concatenate([NO_FRAMES, *self._windows.process(frames.mixture)])

    def flush(self) -> Spectrum:
        return np.concatenate([NO_FRAMES, *self._windows.flush()])


class Array(ArrayMethod):
    """For each output: the array's filter, twice so that it has converged, and then the chain."""

    def __init__(self, setup: Setup, channels: int, outputs: Sequence[int]) -> None:
        super().__init__(setup, channels, outputs)
        self._setup, self._channels, self._windows = setup, channels, Windows(self._solve)

    def process(self, channels: Sequence[Frames]) -> Spectrum:
        spectra = [x.mixture for x in channels] + [channels[k].direct for k in self.outputs]
        return np.concatenate([super().flush(), *self._windows.process(np.stack(spectra, 1))])

    def flush(self) -> Spectrum:
        return np.concatenate([super().flush(), *self._windows.flush()])

    def _solve(self, spectra: Spectrum) -> Spectrum:
        (array, estimates), results = np.split(spectra, [self._channels], 1), []
        for k, direct in zip(self.outputs, estimates.swapaxes(0, 1), strict=True):
            array_filter, level = (
                ArrayFilter(self._channels, k),
                level_both_ways(array[:, k].copy()),
            )
            array_filter.process(array, direct, level)
            array_filter.pause()
            results.append(_dry(self._setup, array_filter.process(array, direct, level)))
        return np.stack(results, 1)
