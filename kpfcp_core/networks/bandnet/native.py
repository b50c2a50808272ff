"""BandNet and its mixer on the C kernels."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.native import aligned_empty, aligned_zeros, instruction_set, kernels
from kpfcp_core.networks.bandnet.design import BANDS, BIN_WIDTH, SEEN_BINS, keep_shares
from kpfcp_core.networks.bandnet.layout import Layout

_FRAME = (SEEN_BINS, BIN_WIDTH)


class Layer(IntEnum):
    SPLIT = 0
    RECALL = 1
    GATE = 2
    MERGE = 3


class MixerPass(IntEnum):
    DESCRIBE = 0
    COMBINE = 1
    GRADIENT = 2


def describe(around: Spectrum, tail: Spectrum, level: Real, offline: bool) -> Real:
    """What `mixer.describe` gives for `mixer.candidates_of` these spectra."""
    features = aligned_empty(len(tail), *_FRAME)
    buffers = (around, tail, level, features)
    kernels.mixer(instruction_set(), MixerPass.DESCRIBE, len(tail), offline, *buffers)
    return features


def combine(around: Spectrum, tail: Spectrum, controls: Real, offline: bool) -> Spectrum:
    """What `mixer.combine` gives, with a last bin of zeros."""
    out = np.zeros_like(tail)
    buffers = (around, tail, controls, out)
    kernels.mixer(instruction_set(), MixerPass.COMBINE, len(tail), offline, *buffers)
    return out


class NativeBandNet:
    """One stream's state, over weights that streams share. An offline one is called once."""

    def __init__(self, layout: Layout, keep_room_s: float) -> None:
        design, shares = layout.design, np.array(keep_shares(keep_room_s), np.float32)
        self._layout, self._isa = layout, instruction_set()
        self._sizes = (design.width, design.stride, layout.numbers)
        self._keeps = [shares @ block.keep for block in layout.blocks]
        self._lstms = aligned_zeros(design.blocks, design.ways, BANDS, 3 * design.width)
        self._memory = aligned_zeros(*_FRAME)
        self._waiting = aligned_zeros(design.stride - 1, *_FRAME)
        self._context = aligned_zeros(1, *_FRAME)

    def __call__(self, features: Real) -> Real:
        """(frames, 256, 16), at least one frame -> the controls, of the same shape."""
        stride = self._layout.design.stride
        phase = (len(self._waiting) + 1) % stride
        steps, left = divmod(len(self._waiting) + len(features), stride)
        context = aligned_empty(bool(phase) + steps, *_FRAME)
        context[:1] = self._context
        missing, end = stride - len(self._waiting), len(features) - left
        self._waiting = np.concatenate([self._waiting, features[:missing]])
        if steps:  # in two parts, since joining them would copy every frame
            self._bands(self._waiting, features[missing:end], context[-steps:])
            self._waiting = features[end:].copy()
        self._context = context[-1:]
        controls = aligned_empty(*features.shape)
        buffers = (self._layout.bins, features, context, self._memory, controls)
        kernels.bins(self._isa, len(features), (stride, phase), False, *buffers)
        return controls

    def _bands(self, first_step: Real, later_steps: Real, context: Real) -> None:
        layout, steps = self._layout, len(context)

        def run(
            layer: Layer, weights: Real, x: Real, y: Real, way: int = 0, state: Real | None = None
        ) -> None:
            kernels.band_layer(self._isa, layer, self._sizes, way, len(y), weights, state, x, y)

        x = aligned_empty(steps, BANDS, layout.design.width)
        run(Layer.SPLIT, layout.split, first_step, x[:1])
        if steps > 1:
            run(Layer.SPLIT, layout.split, later_steps, x[1:])
        for block, keep, states in zip(layout.blocks, self._keeps, self._lstms, strict=True):
            x += keep
            before = x.copy() if layout.design.offline else x
            for way, weights in enumerate(block.recall):
                run(Layer.RECALL, weights, before, x, way, states[way])
            run(Layer.GATE, block.gate, x, x)
        run(Layer.MERGE, layout.merge, x, context)
