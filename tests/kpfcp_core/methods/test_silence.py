"""Long digital silence is not computed."""

import numpy as np

from kpfcp_core import Dereverberator, dereverberate
from kpfcp_core.dsp.silence import HANGOVER_FRAMES
from kpfcp_core.dsp.stft import HOP
from kpfcp_core.networks.bandnet.native import NativeBandNet
from tests.bandnets import random_bandnets
from tests.support import RATE, measure_error_db


def insert_silence(mixture, seconds):
    return np.concatenate([mixture[:RATE], np.zeros(seconds * RATE, "f4"), mixture[RATE:]])


def test_the_network_sees_only_a_silences_first_second(mixture, monkeypatch):
    seen, run = [], NativeBandNet.__call__
    monkeypatch.setattr(NativeBandNet, "__call__", lambda *x: seen.append(len(x[1])) or run(*x))
    out = dereverberate(insert_silence(mixture, 60), RATE, weights=random_bandnets())
    assert (
        len(mixture) / HOP + HANGOVER_FRAMES < sum(seen) < len(mixture) / HOP + HANGOVER_FRAMES + 10
    )
    assert not out[2 * RATE : 60 * RATE].any()
    assert out[61 * RATE :].std() > 0.1 * mixture.std()


def test_nothing_audible_is_skipped(mixture, monkeypatch):
    """With a network that holds no state, skipping changes nothing at all."""
    audio, weights = insert_silence(mixture, 3), random_bandnets(0)
    audio[3 * RATE] = 1e-6
    skipping = dereverberate(audio, RATE, weights=weights)
    monkeypatch.setattr("kpfcp_core.dsp.silence.HANGOVER_FRAMES", len(audio))
    assert np.array_equal(skipping, dereverberate(audio, RATE, weights=weights))
    assert skipping[3 * RATE] > 1e-7


def test_a_stream_skips_the_same_frames(mixture):
    audio, live = insert_silence(mixture, 3), Dereverberator(RATE, weights=random_bandnets())
    parts = [live.process(x) for x in np.split(audio, range(700, len(audio), 700))]
    whole = dereverberate(audio, RATE, weights=random_bandnets())
    assert measure_error_db(np.concatenate([*parts, live.flush()]), whole) < -120
