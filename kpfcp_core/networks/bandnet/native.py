"""Runs BandNet and its mixer on the C kernels, for inference."""

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.native import aligned_empty, aligned_zeros, choose_instruction_set, kernels
from kpfcp_core.networks.bandnet.design import BANDS, BIN_WIDTH, INPUT_BINS, interpolate_keep_knots
from kpfcp_core.networks.bandnet.layout import PackedBandNet

_FRAME_SHAPE = (INPUT_BINS, BIN_WIDTH)


def extract_features(
    mixture: Spectrum, tail: Spectrum, level: RealArray, offline: bool
) -> RealArray:
    """Extract the features that `mixer.describe` gives for these spectra's candidates."""
    features = aligned_empty(len(tail), *_FRAME_SHAPE)
    buffers = (mixture, tail, level, features)
    kernels.run_mixer(
        choose_instruction_set(), kernels.MIXER_FEATURES, len(tail), offline, *buffers
    )
    return features


def combine(mixture: Spectrum, tail: Spectrum, controls: RealArray, offline: bool) -> Spectrum:
    """Return the spectrum that `mixer.combine` gives, with a last bin of zeros."""
    out = np.zeros_like(tail)
    buffers = (mixture, tail, controls, out)
    kernels.run_mixer(choose_instruction_set(), kernels.MIXER_COMBINE, len(tail), offline, *buffers)
    return out


class NativeBandNet:
    """Holds one stream's state, over weights that streams share. An offline one is called once."""

    def __init__(self, layout: PackedBandNet, keep_room_s: float) -> None:
        design, shares = layout.design, np.array(interpolate_keep_knots(keep_room_s), np.float32)
        self._layout, self._isa = layout, choose_instruction_set()
        self._sizes = (design.width, design.stride, layout.precision)
        self._keeps = [shares @ block.keep for block in layout.blocks]
        self._lstm_states = aligned_zeros(design.blocks, design.directions, BANDS, 3 * design.width)
        self._gru_hidden = aligned_zeros(*_FRAME_SHAPE)
        self._pending = aligned_zeros(design.stride - 1, *_FRAME_SHAPE)
        self._context = aligned_zeros(1, *_FRAME_SHAPE)

    def __call__(self, features: RealArray) -> RealArray:
        """Map features (frames, 256, 16), of at least one frame, to controls of the same shape."""
        stride = self._layout.design.stride
        phase = (len(self._pending) + 1) % stride
        steps, left = divmod(len(self._pending) + len(features), stride)
        context = aligned_empty(bool(phase) + steps, *_FRAME_SHAPE)
        context[:1] = self._context
        missing, end = stride - len(self._pending), len(features) - left
        self._pending = np.concatenate([self._pending, features[:missing]])
        if steps:  # The frames go in two parts, since joining them would copy them all.
            self._run_bands(self._pending, features[missing:end], context[-steps:])
            self._pending = features[end:].copy()
        self._context = context[-1:]
        controls = aligned_empty(*features.shape)
        buffers = (self._layout.bins, features, context, self._gru_hidden, controls)
        kernels.run_bins(self._isa, len(features), (stride, phase), False, *buffers)
        return controls

    def _run_bands(self, first_step: RealArray, later_steps: RealArray, context: RealArray) -> None:
        layout, steps = self._layout, len(context)

        def run(
            layer: int,
            weights: RealArray,
            x: RealArray,
            y: RealArray,
            reverse: int = 0,
            state: RealArray | None = None,
        ) -> None:
            buffers = (weights, state, x, y)
            kernels.run_band_layer(self._isa, layer, self._sizes, reverse, len(y), *buffers)

        x = aligned_empty(steps, BANDS, layout.design.width)
        run(kernels.SPLIT, layout.split, first_step, x[:1])
        if steps > 1:
            run(kernels.SPLIT, layout.split, later_steps, x[1:])
        for block, keep, states in zip(layout.blocks, self._keeps, self._lstm_states, strict=True):
            x += keep
            lstm_input = x.copy() if layout.design.offline else x
            for direction, weights in enumerate(block.lstm):
                run(kernels.LSTM, weights, lstm_input, x, direction, states[direction])
            run(kernels.GATE, block.gate, x, x)
        run(kernels.MERGE, layout.merge, x, context)
