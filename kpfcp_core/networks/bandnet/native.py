"""Runs BandNet and its mixer on the C kernels, for inference."""

from collections.abc import Callable, Iterator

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
from kpfcp_core.networks.bandnet.layout import JoinedBlocks, PackedBandNet, PackedBlock

_FRAME_SHAPE = (INPUT_BINS, BIN_WIDTH)
_PIECE_STEPS = 8  # So a piece's features fit the CPU's cache.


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
        self._blocks: _LayeredBlocks | _Int8Blocks | _Int16Blocks
        if isinstance(layout.blocks, JoinedBlocks):
            kind = _Int8Blocks if design.offline else _Int16Blocks
            self._blocks = kind(design, layout.blocks, shares, self._isa)
        else:
            self._blocks = _LayeredBlocks(design, layout.blocks, shares, self._layers)
        self._gru_hidden = aligned_zeros(*_FRAME_SHAPE)
        self._context = aligned_zeros(1, *_FRAME_SHAPE)
        # An unfinished step holds the biases, plus its frames so far. Zeros precede frame 0.
        self._pending_frames = design.stride - 1
        self._pending_step = aligned_empty(BANDS, design.width)
        self._pending_step.flat[:] = layout.split[: self._pending_step.size]

    def __call__(self, features: RealArray) -> RealArray:
        """Map features (frames, 256, 16), of at least one frame, to controls of the same shape."""
        design = self._layout.design
        phase = (self._pending_frames + 1) % design.stride
        x = self._split(features)
        if len(x):
            self._blocks.run(x)
            context = aligned_empty(bool(phase) + len(x), *_FRAME_SHAPE)
            context[:1] = self._context
            self._layers.run(kernels.MERGE, self._layout.merge, x, context[-len(x) :])
            self._context = context[-1:]
            return self._run_bins(features, context, phase)
        if isinstance(self._blocks, _Int16Blocks):  # The hops between two steps share this work.
            self._blocks.work_ahead(design.blocks * self._pending_frames // (design.stride - 1))
        return self._run_bins(features, self._context, phase)

    def run_in_pieces(
        self, extract: Callable[[slice], RealArray], frames: int
    ) -> Iterator[tuple[slice, RealArray]]:
        """Yield, piece by piece, the controls that a new stream gives for a whole recording.

        Extracting each piece's features twice is faster than fetching them all from memory.

        Args:
            extract: returns the features of a slice of the frames.
        """
        design = self._layout.design
        size = _PIECE_STEPS * design.stride
        pieces = [slice(start, min(start + size, frames)) for start in range(0, frames, size)]
        x = aligned_empty(-(-frames // design.stride), BANDS, design.width)
        parts = np.split(x, range(_PIECE_STEPS, len(x), _PIECE_STEPS))
        for piece, steps in zip(pieces, parts, strict=True):
            steps[:] = self._split(extract(piece))
        self._blocks.run(x)
        for piece, steps in zip(pieces, parts, strict=True):
            context = aligned_empty(len(steps), *_FRAME_SHAPE)
            self._layers.run(kernels.MERGE, self._layout.merge, steps, context)
            yield piece, self._run_bins(extract(piece), context, 0)

    def _split(self, features: RealArray) -> RealArray:
        """Project frames to bands, and return the (steps, bands, width) that they complete."""
        earlier = self._pending_frames
        steps, self._pending_frames = divmod(earlier + len(features), self._layout.design.stride)
        x = self._pending_step[None]
        if steps + bool(self._pending_frames) > 1:
            x = aligned_empty(steps + bool(self._pending_frames), *self._pending_step.shape)
            x[0] = self._pending_step
        buffers = (self._layout.split, features, x)
        kernels.run_split(self._isa, self._layers.sizes, earlier, len(features), *buffers)
        if steps and self._pending_frames:
            self._pending_step[:] = x[-1]
        return x[:steps]

    def _run_bins(self, features: RealArray, context: RealArray, phase: int) -> RealArray:
        controls, stride = aligned_empty(*features.shape), self._layout.design.stride
        buffers = (self._layout.bins, features, context, self._gru_hidden, controls)
        kernels.run_bins(self._isa, len(features), (stride, phase), False, *buffers)
        return controls


class _BandLayerKernels:
    """Runs single layers over the bands, in float32 or in int16."""

    def __init__(self, layout: PackedBandNet, isa: str) -> None:
        self._isa, self.sizes = isa, (layout.design.width, layout.design.stride, layout.precision)

    def run(
        self,
        layer: int,
        weights: RealArray,
        x: RealArray,
        y: RealArray,
        reverse: int = 0,
        state: RealArray | None = None,
    ) -> None:
        kernels.run_band_layer(self._isa, layer, self.sizes, reverse, len(y), weights, state, x, y)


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
    """Runs an offline network's blocks in one kernel, with int8 products."""

    def __init__(
        self, design: BandNetConfig, packed: JoinedBlocks, shares: RealArray, isa: str
    ) -> None:
        self._isa, self._sizes = isa, (design.width, design.blocks)
        self._quantised_rows = 1 + design.width // 4
        state = aligned_zeros(design.blocks, 2, self._quantised_rows + design.width, BANDS)
        self._buffers = (packed.weights, shares @ packed.keep, state)

    def run(self, x: RealArray) -> None:
        """Run the blocks over (steps, bands, width), in place."""
        inputs = aligned_empty(len(x), self._quantised_rows, BANDS)
        kernels.run_blocks_int8(self._isa, self._sizes, len(x), *self._buffers, inputs, x)


class _Int16Blocks:
    """Runs a causal network's blocks in one kernel, with int16 products."""

    def __init__(
        self, design: BandNetConfig, packed: JoinedBlocks, shares: RealArray, isa: str
    ) -> None:
        self._isa, self._sizes = isa, (design.width, design.blocks)
        state = aligned_zeros(design.blocks, 2 + design.width // 2 + design.width, BANDS)
        recurrent = aligned_empty(design.blocks, 4 * design.width, BANDS)
        self._buffers = (packed.weights, shares @ packed.keep, state, recurrent)
        self._ready, self._no_steps = 0, aligned_empty(0)

    def run(self, x: RealArray) -> None:
        """Run the blocks over (steps, bands, width), in place."""
        self._call(x, 0)

    def work_ahead(self, blocks: int) -> None:
        """Have the next step's recurrent products ready for this many blocks."""
        self._call(self._no_steps, blocks)

    def _call(self, x: RealArray, make_ready: int) -> None:
        counts = (self._ready, make_ready)
        kernels.run_blocks_int16(self._isa, self._sizes, counts, len(x), *self._buffers, x)
        self._ready = make_ready
