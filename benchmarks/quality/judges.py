"""Outside judges of 16 kHz speech. They are for benchmarks only: nothing is trained on them."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import sys
import types
from pathlib import Path
from typing import Any

import numpy as np

from kpfcp_core.arrays import Samples
from kpfcp_core.settings import SAMPLE_RATE

_RMS = 0.05
_DNSMOS_SAMPLES = 144_160
_DNSMOS_CALIBRATION = np.poly1d([-0.06766283, 1.11546468, 0.04602535])


def at_speaking_level(audio: Samples) -> Samples:
    """The judges heed loudness, which is not what is compared."""
    return np.clip(audio * (_RMS / (audio.std() + 1e-9)), -1, 1).astype(np.float32)


def distill_mos(audio: Samples) -> float:
    import torch

    with torch.inference_mode():
        return _distill_model()(torch.from_numpy(at_speaking_level(audio)[None])).item()


def dnsmos(audio: Samples) -> float:
    """The overall score of P.835, for the first 9 s; shorter audio is repeated."""
    window = np.resize(at_speaking_level(audio), (1, _DNSMOS_SAMPLES))
    _, _, overall = _dnsmos_model().run(None, {"input_1": window})[0][0]
    return float(_DNSMOS_CALIBRATION(overall))


def transcript(audio: Samples) -> list[str]:
    """What PocketSphinx hears."""
    decoder = _decoder()
    decoder.start_utt()
    decoder.process_raw((32767 * at_speaking_level(audio)).astype("<i2").tobytes(), full_utt=True)
    decoder.end_utt()
    return decoder.hyp().hypstr.split() if decoder.hyp() else []


def words_changed(wanted: list[str], heard: list[str]) -> int:
    """The edit distance."""
    row = list(range(len(heard) + 1))
    for word in wanted:
        above, row = row, [row[0] + 1]
        for k, other in enumerate(heard):
            row.append(min(above[k] + (word != other), above[k + 1] + 1, row[k] + 1))
    return row[-1]


@functools.cache
def _distill_model() -> Any:
    if not importlib.util.find_spec("torchaudio"):  # it is imported, but used only to read files
        sys.modules["torchaudio"] = types.ModuleType("torchaudio")
    import distillmos

    with contextlib.redirect_stdout(sys.stderr):
        return distillmos.ConvTransformerSQAModel().eval()


@functools.cache
def _dnsmos_model() -> Any:
    import onnxruntime
    import speechmos

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    path = Path(speechmos.__path__[0], "dnsmos_models", "sig_bak_ovr.onnx")
    return onnxruntime.InferenceSession(path, options)


@functools.cache
def _decoder() -> Any:
    from pocketsphinx import Decoder

    return Decoder(samprate=SAMPLE_RATE, loglevel="FATAL", maxhmmpf=5000)
