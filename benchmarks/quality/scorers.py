"""These outside models score the benchmarks' 16 kHz speech. Nothing is trained on them."""

import contextlib
import functools
import importlib.util
import sys
import types
from typing import Any

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.metrics.dnsmos import DNSMOS, WINDOW_SAMPLES
from kpfcp_core.metrics.meter_set import MeterSet
from kpfcp_core.metrics.scorer import Chunk, Column, Context, Meter, Scorer
from kpfcp_core.settings import SAMPLE_RATE

_RMS = 0.05


class _ClipMeter(Meter):
    """This meter takes a benchmark's clip, which is short enough to be a single chunk."""

    def add(self, chunk: Chunk) -> None:
        assert not hasattr(self, "audio"), "the clip is too long"
        self.audio = chunk.loudest_16k


class _DistillMosMeter(_ClipMeter):
    def read(self, column: str, context: Context) -> float:
        import torch

        with torch.inference_mode():
            return _load_distill_mos()(torch.from_numpy(self.audio[None])).item()


_DISTILL_MOS = Scorer((Column("distill_mos", "Distill-MOS"),), _DistillMosMeter)


def normalise_level(audio: Samples) -> Samples:
    """Bring the audio to one level, since models respond to loudness, which is not compared."""
    return np.clip(audio * (_RMS / (audio.std() + 1e-9)), -1, 1).astype(np.float32)


def score_distill_mos(audio: Samples) -> float:
    return _run_scorer(_DISTILL_MOS, normalise_level(audio))


def score_dnsmos(audio: Samples) -> float:
    """Return DNSMOS's overall score for the first 9 s, at one level. Shorter audio is looped."""
    return _run_scorer(DNSMOS, np.resize(normalise_level(audio), WINDOW_SAMPLES))


def score_whole_dnsmos(audio: Samples) -> float:
    """Return DNSMOS's overall score as `--score` gives it: all the audio, at its own level."""
    return _run_scorer(DNSMOS, audio)


def score_speaker_similarity(reference: Samples, audio: Samples, rate: int) -> float:
    """Return what the example for `--scorer` gives."""
    return _load_speaker_similarity()(reference, audio, rate)["speaker_similarity"]


def _run_scorer(scorer: Scorer, audio: Samples) -> Any:
    """Return the scorer's first column for the audio, or raise InputError if it has no value."""
    (meter,) = MeterSet({"": scorer}, SAMPLE_RATE).measure([audio]).meters.values()
    return meter.read(scorer.columns[0].name, Context())


@functools.cache
def _load_distill_mos() -> Any:
    if not importlib.util.find_spec("torchaudio"):  # it is imported, but used only to read files
        sys.modules["torchaudio"] = types.ModuleType("torchaudio")
    import distillmos

    with contextlib.redirect_stdout(sys.stderr):
        return distillmos.ConvTransformerSQAModel().eval()


@functools.cache
def _load_speaker_similarity() -> Any:
    from examples.speaker_similarity import SpeakerSimilarity

    return SpeakerSimilarity()
