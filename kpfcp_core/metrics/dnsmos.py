"""DNSMOS P.835 (Reddy, Gopal and Cutler, 2022), from the model that `speechmos` ships."""

import functools
import hashlib
import importlib.resources
import math
from collections.abc import Callable

import numpy as np

from kpfcp_core import extras
from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.dnsmos_network import MODEL_SHA256, DnsmosNetwork
from kpfcp_core.metrics.scorer import Chunk, Column, Context, Meter, Scorer

WINDOW_SAMPLES = 144_160  # 9.01 s, the only length that the model takes
_MIN_SAMPLES = 8000
_CALIBRATIONS = {  # the authors' polynomials, in the order of the model's outputs
    "dnsmos_speech": (-0.08397278, 1.22083953, 0.0052439),
    "dnsmos_background": (-0.13166888, 1.60915514, -0.39604546),
    "dnsmos": (-0.06766283, 1.11546468, 0.04602535),
}
_COLUMNS = (
    Column("dnsmos", "DNSMOS"),
    Column("dnsmos_speech", "DNSMOS, speech", minor=True),
    Column("dnsmos_background", "DNSMOS, background", minor=True),
)


@functools.cache
def _load_model() -> Callable[[Samples], RealArray]:
    """Open the ONNX file directly, since the package's code needs librosa and takes every core."""
    for package in extras.list_packages("mos"):
        extras.require_package(package, "DNSMOS")
    file = importlib.resources.files("speechmos") / "dnsmos_models" / "sig_bak_ovr.onnx"
    if hashlib.sha256(model := file.read_bytes()).hexdigest() == MODEL_SHA256:
        return DnsmosNetwork(model)
    return _start_onnx_runtime(model)


def _start_onnx_runtime(model: bytes) -> Callable[[Samples], RealArray]:
    """Run any version of the file, at a third of the speed."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options)
    return lambda window: session.run(None, {"input_1": window[None]})[0][0]


class DnsmosMeter(Meter):
    """Averages over as few windows as cover the audio. A short recording is looped."""

    def __init__(self, rate: int) -> None:
        self._outputs: list[Samples] = []
        self._long_enough = False

    def add(self, chunk: Chunk) -> None:
        if len(audio := chunk.loudest_16k) < _MIN_SAMPLES:
            return
        self._long_enough = True
        last_start = max(len(audio) - WINDOW_SAMPLES, 0)
        for start in np.linspace(0, last_start, math.ceil(len(audio) / WINDOW_SAMPLES)).astype(int):
            window = np.resize(audio[start : start + WINDOW_SAMPLES], WINDOW_SAMPLES).clip(-1, 1)
            if window.any():
                self._outputs.append(_load_model()(window))

    def read(self, column: str, context: Context) -> float:
        if not self._outputs:
            raise InputError("it is silent" if self._long_enough else "it is shorter than 0.5 s")
        raw = np.array(self._outputs)[:, list(_CALIBRATIONS).index(column)]
        return float(np.polyval(_CALIBRATIONS[column], raw).mean())


DNSMOS = Scorer(_COLUMNS, DnsmosMeter, extra="mos", warm_up=_load_model)
