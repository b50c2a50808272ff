import numpy as np
import pytest
import soxr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, sosfilt

from kpfcp_core import Dereverberator, FilterSettings, InputError, dereverberate
from kpfcp_core.dsp.stft import StftAnalyser, StftSynthesiser, stft
from kpfcp_core.methods import METHODS
from tests.bandnets import random_bandnets
from tests.support import RATE, measure_error_db
from tests.toy_methods import register_stft_method


def run_in_chunks(audio, rate, size, **options):
    live = Dereverberator(rate, **options)
    parts = []
    for start in range(0, len(audio), size):
        parts += [live.process(audio[:0]), live.process(audio[start : start + size])]
    return np.concatenate([*parts, live.flush()])


@given(length=st.integers(1, 3000), cuts=st.lists(st.integers(0, 3000), max_size=5))
def test_the_stft_reconstructs_however_it_is_chunked(length, cuts):
    signal = np.random.default_rng(0).standard_normal(length, np.float32)
    analyser, synthesiser = StftAnalyser(), StftSynthesiser()
    chunks = [*np.split(signal, sorted(cuts)), np.zeros(511, np.float32)]
    got = np.concatenate([synthesiser.process(analyser.process(x)) for x in chunks])[:length]
    assert np.allclose(got, signal, atol=1e-5)
    assert np.array_equal(got, StftSynthesiser().process(stft(signal))[:length])


@pytest.mark.parametrize("method", list(METHODS))
@pytest.mark.parametrize("rate", [RATE, 22_050])
def test_every_method_takes_any_length_and_silence(mixture, method, rate):
    for audio in (mixture[:0], mixture[8000:8010], mixture[4000:8800], np.zeros(2000)):
        dry = dereverberate(audio, rate, method, weights=random_bandnets(0))
        assert dry.shape == audio.shape
        assert np.abs(dry).max(initial=0) <= 3 * np.abs(audio).max(initial=0)


@pytest.mark.parametrize("rate", [RATE, 44_100])
@pytest.mark.parametrize("size", [1, 127, 128, 4000])
@pytest.mark.parametrize("method", ["kpfcp", "refined"])
def test_a_stream_gives_the_whole_files_result(mixture, rate, size, method):
    audio = soxr.resample(mixture, RATE, rate)[: 2 * rate if size > 1 else rate // 2]
    assert (
        measure_error_db(
            run_in_chunks(audio, rate, size, method=method), dereverberate(audio, rate, method)
        )
        < -60
    )


@pytest.mark.parametrize("rate", [8000, RATE, 44_100, 48_000])
def test_output_is_due_within_the_latency_and_never_changes(mixture, rate):
    audio, live = soxr.resample(mixture, RATE, rate)[: rate * 3 // 2], Dereverberator(rate)
    counts = np.cumsum([len(live.process(x)) for x in np.split(audio, range(37, len(audio), 37))])
    lags = np.minimum(37 * np.arange(1, len(counts) + 1), len(audio)) - counts
    assert 0.8 * live.latency < lags.max() <= live.latency
    assert live.latency / rate < (0.032 if rate == RATE else 0.045)
    other = np.concatenate([audio[:rate], 1 - audio[rate:]])
    due = rate - live.latency
    assert np.array_equal(dereverberate(other, rate)[:due], dereverberate(audio, rate)[:due])


@pytest.mark.parametrize("rate", [8000, 11_025, 22_050, 44_100, 48_000, 96_000, 192_000])
def test_any_rate_keeps_length_alignment_and_the_tail(rate, monkeypatch):
    register_stft_method(monkeypatch, lambda frames: frames / 2)
    audio = np.random.default_rng(0).standard_normal(rate // 2 + 7)
    assert np.abs(dereverberate(audio, rate, "toy") - audio / 2).max() < 1e-4


def test_the_band_above_8_khz_follows_the_top_bands(clean, monkeypatch):
    rate, rng = 48_000, np.random.default_rng(0)
    speech = soxr.resample(clean, RATE, rate)
    hiss = sosfilt(butter(8, [5000, 7000], "bandpass", fs=rate, output="sos"), speech)
    air = hiss * np.cos(2 * np.pi * 18_000 / rate * np.arange(len(hiss)))  # copied to 11-13 kHz
    audio = np.pad(speech + air, (0, rate))
    audio += 3e-4 * rng.standard_normal(len(audio))
    high = butter(8, 9000, "highpass", fs=rate, output="sos")
    before, after = (sosfilt(high, x) for x in (audio, dereverberate(audio, rate)))
    assert after[:-rate].std() > 0.5 * before[:-rate].std()

    gains = np.where(np.arange(257) < 160, 1, 0.1).astype(np.float32)  # only the top bands fall
    register_stft_method(monkeypatch, lambda frames: frames * gains)
    assert measure_error_db(sosfilt(high, dereverberate(audio, rate, "toy")), 0.1 * before) < -30


def test_channels_are_apart_and_do_not_cancel(mixture):
    dry = dereverberate(np.stack([mixture, -mixture, 0 * mixture], 1), RATE)
    assert np.array_equal(dry[:, 0], dereverberate(mixture, RATE))
    assert dry[:, 1].std() == pytest.approx(dry[:, 0].std(), rel=0.1)
    assert not dry[:, 2].any()


@pytest.mark.parametrize("gain", [1e-4, 0.05, 30, 32768])
def test_level_does_not_matter(mixture, gain):
    assert (
        measure_error_db(dereverberate(gain * mixture, RATE) / gain, dereverberate(mixture, RATE))
        < -60
    )


@pytest.mark.parametrize(
    ("kind", "full", "zero"), [("i2", 2**15, 0), ("i4", 2**31, 0), ("u1", 128, 128)]
)
def test_integers_are_scaled(mixture, kind, full, zero):
    whole = np.rint(mixture[:RATE].astype(float) * full)
    got = dereverberate((whole + zero).astype(kind), RATE)
    assert measure_error_db(got, dereverberate(whole / full, RATE)) < -80


def test_settings_and_back_end_reach_the_chain(mixture):
    audio = mixture[:RATE]
    five = dereverberate(audio, RATE, "kpfcp", settings=FilterSettings(order=5))
    assert np.array_equal(five, dereverberate(audio, RATE, "kpfcp:5"))
    assert not np.array_equal(five, dereverberate(audio, RATE, "kpfcp"))
    assert (
        np.abs(dereverberate(audio, RATE, backend="torch") - dereverberate(audio, RATE)).max()
        < 1e-4
    )


def test_int8_products_stay_near_torchs_floats(mixture):
    native, defined = (
        dereverberate(mixture[:RATE], RATE, "refined-offline", backend=x)
        for x in ("native", "torch")
    )
    assert -70 < measure_error_db(native, defined) < -33


def test_flush_begins_a_new_stream(mixture):
    live = Dereverberator(RATE)
    first, second = (np.concatenate([live.process(mixture), live.flush()]) for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((2, 1000)), RATE), "transpose"),
        ((np.zeros((2, 10)), RATE), "transpose"),
        ((np.zeros((4, 2, 2)), RATE), "shape"),
        ((np.array([0, np.nan]), RATE), "NaN"),
        ((np.zeros(9, complex), RATE), "complex"),
        ((np.zeros(9), 16), "sample rate"),
        ((np.zeros(9), RATE, "magic"), "unknown method"),
        ((np.zeros(9), RATE, "kpfcp:10"), "exceeds"),
    ],
)
def test_bad_input_names_the_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        dereverberate(*arguments)
