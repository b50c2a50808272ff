"""The method `refined-offline` is a converged filter, and then a BandNet that looks ahead."""

import functools
from collections.abc import Sequence

import numpy as np

from kpfcp_core.array_types import RealArray, Samples, Spectrum
from kpfcp_core.dsp.level import track_level_both_ways
from kpfcp_core.dsp.windows import OverlappingWindows, WindowLayout
from kpfcp_core.errors import InputError
from kpfcp_core.filters.microphone_array import ArrayFilter
from kpfcp_core.methods.analysis import Frames
from kpfcp_core.methods.enhancer import MethodConfig, Signal
from kpfcp_core.methods.stft_enhancer import StftEnhancer, StftSpec
from kpfcp_core.networks.bandnet import native
from kpfcp_core.networks.bandnet.mixer import FRAMES_AFTER, FRAMES_BEFORE
from kpfcp_core.networks.bandnet.tail import predict_converged_tail, predict_window_tail

WINDOWS = WindowLayout(stride=1504, margin=48, fade=32, reaches_back=False)
"""A window is 12.8 s long, as the network's longest examples were."""
CHAIN_1_WINDOWS = WindowLayout(stride=1250, margin=160, fade=64)


class RefinedOffline(StftEnhancer):
    def __init__(self, config: MethodConfig, signal: Signal) -> None:
        super().__init__(config, signal)
        # A bound method would make a cycle, which keeps a window's frames until it is collected.
        solve = functools.partial(_solve_window, config, signal)
        layout = WINDOWS if config.chain_version >= 2 else CHAIN_1_WINDOWS
        self._windows = OverlappingWindows(solve, layout, signal.threads)
        self._stride = layout.stride

    def enhance(self, channels: Sequence[Frames]) -> Spectrum:
        spectra = [frames.mixture for frames in channels]
        if len(channels) > 1:
            spectra += [channels[k].direct for k in self.outputs]
        return np.concatenate([self.no_frames, *self._windows.process(np.stack(spectra, 1))])

    def finish(self) -> Spectrum:
        return np.concatenate([self.no_frames, *self._windows.flush()])

    def _synthesise(self, spectra: Spectrum, *, last: bool) -> Samples:
        """Go one stride at a time, so the rounding does not depend on how many the threads give."""
        *earlier, final = np.split(spectra, range(self._stride, len(spectra), self._stride))
        synthesise = super()._synthesise
        parts = [synthesise(part, last=False) for part in earlier]
        return np.concatenate([*parts, synthesise(final, last=last)])


def _solve_window(config: MethodConfig, signal: Signal, spectra: Spectrum) -> Spectrum:
    """Dereverberate one window. In an array, each output's estimate follows the channels."""
    if signal.channels == 1:
        return _dereverberate(config, spectra[:, 0])[:, None]
    (array, estimates), results = np.split(spectra, [signal.channels], 1), []
    for k, direct in zip(signal.outputs, estimates.swapaxes(0, 1), strict=True):
        array_filter, level = (
            ArrayFilter(signal.channels, k),
            track_level_both_ways(array[:, k].copy()),
        )
        array_filter.process(array, direct, level)  # the first pass lets the filter converge
        array_filter.pause()
        results.append(_dereverberate(config, array_filter.process(array, direct, level)))
    return np.stack(results, 1)


def _dereverberate(config: MethodConfig, mixture: Spectrum) -> Spectrum:
    if not mixture.any():
        return np.zeros_like(mixture)
    level = track_level_both_ways(mixture)
    tail = _predict_tail(config, mixture, level)
    around = np.pad(mixture, ((FRAMES_BEFORE, FRAMES_AFTER), (0, 0)))
    network = config.load_networks().start_bandnet("bandnet_offline", config.keep_room_s)

    def select(at: slice) -> tuple[Spectrum, Spectrum]:
        return around[at.start : at.stop + FRAMES_BEFORE + FRAMES_AFTER], tail[at]

    def extract(at: slice) -> RealArray:
        return native.extract_features(*select(at), level[at], True)

    if isinstance(network, native.NativeBandNet):
        pieces = network.run_in_pieces(extract, len(mixture))
        return np.concatenate([native.combine(*select(at), x, True) for at, x in pieces])
    return native.combine(around, tail, network(extract(slice(0, len(mixture)))), True)


def _predict_tail(config: MethodConfig, mixture: Spectrum, level: RealArray) -> Spectrum:
    if not config.weights.bandnets["bandnet_offline"].design.filtered:
        return np.zeros_like(mixture)
    predict = predict_window_tail if config.chain_version >= 2 else predict_converged_tail
    return predict(mixture, level)


def _check_weights(config: MethodConfig) -> None:
    if not config.weights.bandnet_offline:
        raise InputError(
            "these weights have no offline BandNet, which the method `refined-offline` needs: "
            "choose `refined`, or add one with `kpfcp train --network bandnet-offline`"
        )


SPEC = StftSpec(
    RefinedOffline,
    _check_weights,
    quality_rank=3,
    live=False,
    array=True,
    keeps_room=lambda weights: weights.bandnet_offline is not None,
    needs_gtcrn=lambda config: config.array,
    chain_version=lambda weights: weights.bandnets["bandnet_offline"].chain_version,
)
