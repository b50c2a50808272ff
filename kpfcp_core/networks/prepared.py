"""Weights made ready to run, on the native kernels or on torch."""

import functools
from collections.abc import Callable
from typing import Any

from kpfcp_core.array_types import RealArray
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.errors import InputError
from kpfcp_core.extras import require_package
from kpfcp_core.native import choose_instruction_set, kernels
from kpfcp_core.networks.bandnet.layout import PackedBandNet, Precision, pack_bandnet
from kpfcp_core.networks.bandnet.native import NativeBandNet
from kpfcp_core.networks.gtcrn import native as gtcrn_native
from kpfcp_core.networks.native_backend import GTCRN_KERNEL, NativeNetwork
from kpfcp_core.settings import BACKENDS
from kpfcp_core.weights import Weights

NetworkStream = Callable[[RealArray], RealArray]
"""A stream is a network with one channel's state. It returns as many frames as it takes."""


def check_backend(backend: str, device: str) -> None:
    """Refuse a back end that cannot use the device. The device need not exist on this machine."""
    if backend not in BACKENDS:
        raise InputError(f"unknown back end {backend!r}: use {' or '.join(BACKENDS)}")
    if backend == "native" and device != "cpu":
        raise InputError(f"the device {device!r} needs the back end torch")
    if backend == "torch":
        require_package("torch", "this back end")


class Networks:
    """Prepares each network once, and starts a stream of it for each channel."""

    def __init__(self, weights: Weights, backend: str = BACKENDS[0], device: str = "cpu") -> None:
        check_backend(backend, device)
        self.weights, self.backend, self.device = weights, backend, device
        self._bandnet_layouts: dict[tuple[str, Precision], PackedBandNet] = {}
        self._torch: Any = None
        if backend == "torch":
            from kpfcp_core.networks.torch_backend import TorchNetworks

            self._torch = TorchNetworks(weights, device)

    def start_gtcrn(self) -> NetworkStream:
        if self._torch:
            return self._torch.start_gtcrn()
        return NativeNetwork(GTCRN_KERNEL, self._gtcrn_layout, (BINS,))

    def start_bandnet(self, name: str, keep_room_s: float) -> NetworkStream:
        """Start a stream of the BandNet that has this name in the weights."""
        if self._torch:
            return self._torch.start_bandnet(name, keep_room_s)
        bandnet = self.weights.bandnets[name]
        has_int16 = kernels.multiplies(choose_instruction_set(), Precision.INT16)
        precision = Precision.INT16 if has_int16 else Precision.FLOAT32
        if (name, precision) not in self._bandnet_layouts:
            version, design = bandnet.chain_version, bandnet.design
            joined = version >= 2 if design.offline else version >= 3 and has_int16
            layout = pack_bandnet(design, bandnet.tensors, precision, joined=joined)
            self._bandnet_layouts[name, precision] = layout
        return NativeBandNet(self._bandnet_layouts[name, precision], keep_room_s)

    @functools.cached_property
    def _gtcrn_layout(self) -> RealArray:
        return gtcrn_native.pack_gtcrn(self.weights.gtcrn)


prepare_networks = functools.lru_cache(maxsize=8)(Networks)
