"""Runs the networks' torch definitions as streams."""

from collections.abc import Callable

import numpy as np
import torch
from torch import nn

from kpfcp_core.array_types import RealArray, Tensors
from kpfcp_core.errors import InputError
from kpfcp_core.networks.bandnet.design import interpolate_keep_knots
from kpfcp_core.networks.bandnet.model import BandNet
from kpfcp_core.networks.gtcrn.model import GTCRN
from kpfcp_core.networks.layers.recurrent import State
from kpfcp_core.weights import Weights


def check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"cannot use the device {device!r}: {str(error).splitlines()[0]}"
        ) from error


def load_tensors(network: nn.Module, tensors: Tensors) -> nn.Module:
    """Fill a network from tensors whose names and shapes are already checked."""
    network.load_state_dict({k: torch.tensor(v) for k, v in tensors.items()}, strict=False)
    return network


class TorchNetworks:
    def __init__(self, weights: Weights, device: str) -> None:
        check_device(device)
        self._device = device
        self._gtcrn = load_tensors(GTCRN(), weights.gtcrn).to(device).eval()
        self._bandnets = {
            name: load_tensors(BandNet(own.design), own.tensors).to(device).eval()
            for name, own in weights.bandnets.items()
        }

    def start_gtcrn(self) -> Callable[[RealArray], RealArray]:
        stream = start_stream(self._gtcrn, self._device)

        def run(spectrum: RealArray) -> RealArray:
            out = stream(np.stack([spectrum.real, spectrum.imag], 1))
            return out[:, 0] + 1j * out[:, 1]

        return run

    def start_bandnet(self, name: str, keep_room_s: float) -> Callable[[RealArray], RealArray]:
        network = self._bandnets[name]
        keep = torch.tensor([interpolate_keep_knots(keep_room_s)], device=self._device)
        return start_stream(lambda features, state: network(features, keep, state), self._device)


def start_stream(
    network: Callable[[torch.Tensor, State], torch.Tensor], device: str
) -> Callable[[RealArray], RealArray]:
    """Wrap a network as a function of NumPy frames that keeps its state between calls."""
    state: State = {}

    @torch.inference_mode()
    def run(frames: RealArray) -> RealArray:
        out = network(torch.from_numpy(frames)[None].to(device), state)
        return out[0].cpu().contiguous().numpy()

    return run
