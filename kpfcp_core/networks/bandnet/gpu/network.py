"""Runs a `BandNet`'s parameters through the GPU's kernels, from spectra to their estimate."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from kpfcp_core.networks.bandnet.design import BANDS, BIN_WIDTH, INPUT_BINS, SECTIONS
from kpfcp_core.networks.bandnet.gpu.bands import AddAndNormalise, MixBands
from kpfcp_core.networks.bandnet.gpu.decoder import Decode
from kpfcp_core.networks.bandnet.gpu.gru import EncodeAndRecur
from kpfcp_core.networks.bandnet.gpu.lstm import Lstm
from kpfcp_core.networks.bandnet.gpu.mixer import Combine, extract_features
from kpfcp_core.networks.bandnet.model import BandNet


class GpuBandNet:
    """Estimates batches of one size. Each batch may go on from the state that the last one left."""

    def __init__(self, network: BandNet, batch: int) -> None:
        self._network: Any = network
        self._design = design = network.design
        # Triton's interpreter, which lets a CPU test the kernels, has no bfloat16.
        self._dtype = torch.bfloat16 if network.place.is_cuda else torch.float32
        self._lstm_states = network.place.new_zeros(design.blocks, 2, batch, BANDS, design.width)
        self._gru_state = network.place.new_zeros(batch, INPUT_BINS, BIN_WIDTH)

    def estimate(
        self, mixture: Tensor, tail: Tensor, level: Tensor, keep: Tensor, continues: Tensor
    ) -> Tensor:
        """Estimate the target, as complex (batch, frames, 257).

        Args:
            mixture, tail: contiguous real views of spectra, as `mixer.stack_candidates` takes them.
            level: (batch, frames). The frames are a multiple of the stride.
            keep: (batch, 4), from `interpolate_keep_knots`.
            continues: (batch,), true for the examples that keep their recurrent state.
        """
        self._lstm_states *= continues[:, None, None]
        self._gru_state *= continues[:, None, None]
        features = extract_features(mixture, tail, level, self._design.offline, self._dtype)
        controls = self._run_bins(features, self._run_bands(features, keep))
        return torch.view_as_complex(Combine.apply(controls, mixture, tail, self._design.offline))

    def _project(self, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        return linear(x, weight.to(self._dtype), bias if bias is None else bias.to(self._dtype))

    def _run_bands(self, features: Tensor, keep: Tensor) -> Tensor:
        """Compute the bins' context, (steps, batch, 256, 16)."""
        network, stride = self._network, self._design.stride
        steps = pad(features, (0, 0, 0, 0, stride - 1, 1 - stride)).unflatten(1, (-1, stride))
        sections = steps.split([bands * bins for bands, bins in SECTIONS], 3)
        parts = [
            section.unflatten(3, shape).permute(1, 0, 3, 2, 4, 5).flatten(3)
            for section, shape in zip(sections, SECTIONS, strict=True)
        ]
        change = self._project_sections(network.split, parts, 3)
        x, bias = network.place.expand_as(change), keep.new_zeros(len(keep), self._design.width)
        for block, state in zip(network.blocks, self._lstm_states.flatten(2, 3), strict=True):
            x, normed = AddAndNormalise.apply(x, change, bias + keep @ block.keep)
            change = self._project(self._recur(block.lstm, normed, state), block.recalled.weight)
            bias = block.recalled.bias.expand(len(keep), -1)
            x, normed = AddAndNormalise.apply(x, change.view_as(x), bias)
            weight = torch.cat([block.gate.weight, block.value.weight])
            projected = self._project(
                normed, weight, torch.cat([block.gate.bias, block.value.bias])
            )
            change = self._project(MixBands.apply(projected, block.mix), block.mixed.weight)
            bias = block.mixed.bias.expand(len(keep), -1)
        normed = AddAndNormalise.apply(x, change, bias)[1]
        parts = [part.contiguous() for part in normed.split([bands for bands, _ in SECTIONS], 2)]
        return self._project_sections(network.merge, parts, 2)

    def _project_sections(self, layers: Any, parts: list[Tensor], flatten_from: int) -> Tensor:
        outputs = [
            self._project(part, layer.weight, layer.bias).flatten(flatten_from)
            for layer, part in zip(layers, parts, strict=True)
        ]
        return torch.cat(outputs, 2)

    def _recur(self, lstm: Any, normed: Tensor, state: Tensor) -> Tensor:
        input_weight, weight, input_bias, bias = map(
            torch.stack, zip(*lstm.all_weights, strict=True)
        )
        projected = self._project(
            normed.flatten(1, 2), input_weight.flatten(0, 1), (input_bias + bias).flatten()
        )
        return Lstm.apply(projected, weight.to(self._dtype), state)

    def _run_bins(self, features: Tensor, context: Tensor) -> Tensor:
        encode, decode, output = self._network.encode, self._network.decode, self._network.output
        input_weight, weight, input_bias, bias = self._network.gru.groups[0].all_weights[0]
        gates = 2 * BIN_WIDTH
        weights = torch.cat([encode.weight, input_weight, weight])
        biases = torch.cat(
            [encode.bias, input_bias[:gates] + bias[:gates], input_bias[gates:], bias[gates:]]
        )
        x = EncodeAndRecur.apply(features, context, weights, biases, self._gru_state)
        weights = torch.cat([*decode.weight.unbind(2), output.weight])
        return Decode.apply(x, weights, torch.cat([decode.bias, output.bias]))
