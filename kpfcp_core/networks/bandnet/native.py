"""Runs BandNet and its mixer on the C kernels, for inference."""

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.native import aligned_empty, aligned_zeros, choose_instruction_set, kernels
from kpfcp_core.networks.bandnet.design import (
    BANDS,
    BIN_WIDTH,
    INPUT_BINS,
    BandNetConfig,
    interpolate_keep_knots,
)
from kpfcp_core.networks.bandnet.layout import Int8Blocks, PackedBandNet, PackedBlock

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
        self._layers = _BandLayerKernels(layout, self._isa)
        self._blocks = (
            _Int8Blocks(design, layout.blocks, shares, self._isa)
            if isinstance(layout.blocks, Int8Blocks)
            else _LayeredBlocks(design, layout.blocks, shares, self._layers)
        )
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
        elif isinstance(self._blocks, _Int8Blocks):  # The hops between steps share this work.
            self._blocks.work_ahead(self._layout.design.blocks * left // (stride - 1))
        self._context = context[-1:]
        controls = aligned_empty(*features.shape)
        buffers = (self._layout.bins, features, context, self._gru_hidden, controls)
        kernels.run_bins(self._isa, len(features), (stride, phase), False, *buffers)
        return controls

    def _run_bands(self, first_step: RealArray, later_steps: RealArray, context: RealArray) -> None:
        layout, steps = self._layout, len(context)
        x = aligned_empty(steps, BANDS, layout.design.width)
        self._layers.run(kernels.SPLIT, layout.split, first_step, x[:1])
        if steps > 1:
            self._layers.run(kernels.SPLIT, layout.split, later_steps, x[1:])
        self._blocks.run(x)
        self._layers.run(kernels.MERGE, layout.merge, x, context)


class _BandLayerKernels:
    """Runs single layers over the bands, in float32 or in int16."""

    def __init__(self, layout: PackedBandNet, isa: str) -> None:
        self._isa, self._sizes = isa, (layout.design.width, layout.design.stride, layout.precision)

    def run(
        self,
        layer: int,
        weights: RealArray,
        x: RealArray,
        y: RealArray,
        reverse: int = 0,
        state: RealArray | None = None,
    ) -> None:
        kernels.run_band_layer(self._isa, layer, self._sizes, reverse, len(y), weights, state, x, y)


class _LayeredBlocks:
    """Runs one stream's blocks layer by layer."""

    def __init__(
        self,
        design: BandNetConfig,
        blocks: list[PackedBlock],
        shares: RealArray,
        layers: _BandLayerKernels,
    ) -> None:
        self._blocks, self._layers, self._offline = blocks, layers, design.offline
        self._keeps = [shares @ block.keep for block in blocks]
        self._lstm_states = aligned_zeros(design.blocks, design.directions, BANDS, 3 * design.width)

    def run(self, x: RealArray) -> None:
        """Run the blocks over (steps, bands, width), in place."""
        for block, keep, states in zip(self._blocks, self._keeps, self._lstm_states, strict=True):
            x += keep
            lstm_input = x.copy() if self._offline else x
            for direction, weights in enumerate(block.lstm):
                self._layers.run(kernels.LSTM, weights, lstm_input, x, direction, states[direction])
            self._layers.run(kernels.GATE, block.gate, x, x)


class _Int8Blocks:
    """Runs one stream's blocks in one kernel, with int8 products."""

    def __init__(
        self, design: BandNetConfig, packed: Int8Blocks, shares: RealArray, isa: str
    ) -> None:
        blocks, width, self._offline = design.blocks, design.width, design.offline
        self._isa, self._sizes = isa, (width, blocks, design.directions)
        quantised_rows = 1 + width // 4
        state = aligned_zeros(blocks, design.directions, quantised_rows + width, BANDS)
        recurrent = aligned_empty(blocks, 4 * width, BANDS)
        self._buffers = (packed.weights, shares @ packed.keep, state, recurrent)
        self._inputs, self._no_steps = aligned_empty(quantised_rows, BANDS), aligned_empty(0)
        self._ready = 0

    def run(self, x: RealArray) -> None:
        """Run the blocks over (steps, bands, width), in place."""
        self._call(x, 0)

    def work_ahead(self, blocks: int) -> None:
        """Have the next step's recurrent products ready for this many blocks."""
        self._call(self._no_steps, blocks)

    def _call(self, x: RealArray, make_ready: int) -> None:
        inputs = aligned_empty(len(x), *self._inputs.shape) if self._offline else self._inputs
        counts = ((self._ready, make_ready), len(x))
        kernels.run_blocks_int8(self._isa, self._sizes, *counts, *self._buffers, inputs, x)
        self._ready = make_ready
