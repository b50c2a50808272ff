import numpy as np
import pytest

from kpfcp_core.dsp.live_resampler import REACH_S, LiveResampler
from kpfcp_core.native import LANES
from tests.support import measure_error_db

RATES = [4000, 8000, 11025, 22050, 44100, 44101, 48000, 384000]
PAIRS = [(rate, 16000) for rate in RATES] + [(16000, rate) for rate in RATES]


def make_tones(rate, hz):
    return np.sin(2 * np.pi * np.outer(np.arange(rate // 4) / rate, hz)).sum(1).astype(np.float32)


@pytest.mark.parametrize(("rate", "new_rate"), PAIRS)
@pytest.mark.parametrize("isa", list(LANES))
def test_tones_come_out_as_if_sampled_at_the_new_rate(rate, new_rate, isa, monkeypatch):
    monkeypatch.setenv("KPFCP_ISA", isa)
    shared = min(rate, new_rate)
    hz, inner = np.array([0.01, 0.2, 0.4]) * shared, slice(new_rate // 100, new_rate // 5)
    got = LiveResampler(rate, new_rate).resample_chunk(make_tones(rate, hz), last=True)
    assert len(got) == -(-(rate // 4) * new_rate // rate)
    assert measure_error_db(got[inner], make_tones(new_rate, hz)[inner]) < (
        -95 if shared == 16000 else -65
    )


@pytest.mark.parametrize("rate", [22050, 44100, 48000])
def test_what_would_alias_is_gone(rate):
    high = LiveResampler(rate, 16000).resample_chunk(make_tones(rate, [8050, 11000]), last=True)
    assert np.abs(high[200:-200]).max() < 1e-5


@pytest.mark.parametrize(("rate", "new_rate"), PAIRS)
def test_chunks_change_nothing_and_little_is_held_back(rate, new_rate):
    rng = np.random.default_rng(0)
    audio = rng.standard_normal(rate // 10, np.float32)
    ends, live, parts = (
        np.sort(rng.integers(len(audio), size=200)),
        LiveResampler(rate, new_rate),
        [],
    )
    for end, chunk in zip(ends, np.split(audio, ends), strict=False):
        parts.append(live.resample_chunk(chunk))
        assert end / rate - sum(map(len, parts)) / new_rate <= REACH_S + 1e-9
    parts.append(live.resample_chunk(audio[ends[-1] :], last=True))
    whole = LiveResampler(rate, new_rate).resample_chunk(audio, last=True)
    assert np.array_equal(np.concatenate(parts), whole)
