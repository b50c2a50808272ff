"""Inputs on which the recursion, as the paper prints it, diverges."""

import numpy as np
import pytest

from kpfcp_core import dereverberate
from kpfcp_core.metrics import pesq
from tests.support import RATE, reverberate

METHODS = ["kpfcp", "fcp", "refined"]
TIME = np.arange(12 * RATE) / RATE


def make_hard_input(name, clean):
    if name == "silence":
        return np.zeros(120 * RATE)
    if name == "tone":
        return 0.3 * np.sin(2 * np.pi * 440 * TIME)
    if name == "dc":
        return np.full(len(TIME), 0.3)
    if name == "clipped":
        return np.clip(30 * clean, -0.3, 0.3)
    return reverberate(np.tile(clean, 4), t60_s=1.2, snr_db=np.inf)[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["silence", "tone", "dc", "clipped", "cathedral"])
def test_it_stays_sane_and_recovers(clean, pair, name, method):
    mixture, direct = pair
    audio = np.concatenate([mixture, make_hard_input(name, clean), mixture, mixture])
    dry = dereverberate(audio, RATE, method)
    assert np.abs(dry).max() < 2.5 * np.abs(audio).max()
    before, after = (pesq(direct, x, RATE) for x in (dry[: len(direct)], dry[-len(direct) :]))
    assert after > max(before - 0.1, pesq(direct, mixture, RATE) + 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_ten_minutes_of_speech(clean, method):
    mixture, direct = reverberate(np.tile(clean, 600 * RATE // len(clean) + 1))
    dry = dereverberate(mixture, RATE, method)
    assert np.abs(dry).max() < 2.5 * np.abs(mixture).max()
    span = 4 * len(clean)
    first, last = (pesq(direct[at], dry[at], RATE) for at in (slice(span), slice(-span, None)))
    assert last > pesq(direct[-span:], mixture[-span:], RATE) + 0.05
    if method == "refined":
        assert last > first - 0.02
