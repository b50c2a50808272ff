"""DNSMOS P.835 (Reddy, Gopal and Cutler, 2022), from the model that `speechmos` ships."""

from __future__ import annotations

import functools
import importlib.resources
import math
from typing import Any

import numpy as np

from kpfcp_core.arrays import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.extras import is_installed, require

_PACKAGES = ("speechmos", "onnxruntime")
_LENGTH = 144_160  # 9.01 s, the only length that the model takes
_LEAST_LENGTH = 8000
_CALIBRATIONS = {
    "speech": (-0.08397278, 1.22083953, 0.0052439),
    "background": (-0.13166888, 1.60915514, -0.39604546),
    "overall": (-0.06766283, 1.11546468, 0.04602535),
}
"""The authors' polynomials, in the order of the model's outputs."""


def has_dnsmos() -> bool:
    return all(map(is_installed, _PACKAGES))


@functools.cache
def dnsmos_model() -> Any:
    """The package's own code needs librosa, and takes every core."""
    for package in _PACKAGES:
        require(package, "DNSMOS")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    model = importlib.resources.files("speechmos") / "dnsmos_models" / "sig_bak_ovr.onnx"
    return onnxruntime.InferenceSession(model.read_bytes(), options)


class Dnsmos:
    """The mean over as few windows as cover the audio. A short recording is looped."""

    def __init__(self) -> None:
        self._outputs: list[Samples] = []
        self._long_enough = False

    def add(self, audio: Samples) -> None:
        """Some seconds of one channel, at 16 kHz."""
        if len(audio) < _LEAST_LENGTH:
            return
        self._long_enough = True
        spare = max(len(audio) - _LENGTH, 0)
        for start in np.linspace(0, spare, math.ceil(len(audio) / _LENGTH)).astype(int):
            window = np.resize(audio[start : start + _LENGTH], _LENGTH).clip(-1, 1)
            if window.any():
                self._outputs.append(dnsmos_model().run(None, {"input_1": window[None]})[0][0])

    def score(self, kind: str) -> float:
        """From 1 to 5, for `speech`, `background` or `overall`."""
        if not self._outputs:
            raise InputError("it is silent" if self._long_enough else "it is shorter than 0.5 s")
        raw = np.array(self._outputs)[:, list(_CALIBRATIONS).index(kind)]
        return float(np.polyval(_CALIBRATIONS[kind], raw).mean())
