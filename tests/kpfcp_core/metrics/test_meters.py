"""The measures that need no reference."""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pyloudnorm
import pytest
import soundfile as sf
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st

from kpfcp_core.acoustics.clarity import measure_c50
from kpfcp_core.metrics.dnsmos import DNSMOS
from kpfcp_core.metrics.scorer import Context
from kpfcp_core.networks.surveyor.features import compute_step_powers, extract_features
from kpfcp_core.networks.surveyor.model import SHAPES, forward
from kpfcp_core.weights.surveyor import SURVEYOR_FILE, load_surveyor
from tests.support import CLIPS, RATE, make_meters, measure_blind_scores, reverberate, simulate_room

ESTIMATES = ["est_t60_s", "est_c50_db", "est_snr_db"]


@pytest.fixture(scope="module")
def passage():
    return np.concatenate([sf.read(clip, dtype="float32")[0] for clip in sorted(CLIPS.iterdir())])


def test_clarity_of_a_known_decay():
    response = np.pad(10 ** (-3 * np.arange(2 * RATE) / RATE / 0.5), (700, 0))
    assert measure_c50(response) == pytest.approx(10 * np.log10(10**0.6 - 1), abs=0.01)


@pytest.mark.parametrize(("t60_s", "snr_db"), [(0.3, 25), (0.5, 10), (0.7, 20)])
def test_the_estimates_follow_the_room_and_the_noise(passage, t60_s, snr_db):
    result = measure_blind_scores(reverberate(passage, t60_s, snr_db)[0])
    assert result["est_t60_s"] == pytest.approx(t60_s, abs=0.12)
    assert result["est_c50_db"] == pytest.approx(measure_c50(simulate_room(t60_s).full), abs=2.5)
    assert result["est_snr_db"] == pytest.approx(snr_db, abs=3.5)


def test_dry_speech_reads_as_dry_and_pauses_lower_its_share(passage):
    result, padded = (
        measure_blind_scores(passage),
        measure_blind_scores(np.pad(passage, (0, len(passage)))),
    )
    for values in (result, padded):
        assert values["est_t60_s"] < 0.1
        assert min(values["est_c50_db"], values["est_snr_db"]) > 28
    assert 0.75 < result["speech_share"] < 0.97
    assert padded["speech_share"] == pytest.approx(result["speech_share"] / 2, abs=0.03)


def test_level_offset_rate_and_a_dead_channel_do_not_matter(mixture):
    expected = measure_blind_scores(mixture)
    wide = soxr.resample(mixture, RATE, 44_100)
    for result in (
        measure_blind_scores(1e-4 * mixture),
        measure_blind_scores(mixture + 0.1),
        measure_blind_scores(np.stack([0 * wide, wide, -wide], 1), 44_100),
    ):
        for name, tolerance in zip(ESTIMATES, (0.05, 1, 1.5), strict=True):
            assert result[name] == pytest.approx(expected[name], abs=tolerance)


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("silence", "silent"),
        ("nothing", "silent"),
        ("noise", "no speech"),
        ("tone", "no speech"),
        ("a word", "under 0.8 s"),
        ("a word in a pause", "under 0.8 s"),
        ("a sample", "too short"),
    ],
)
def test_what_cannot_be_estimated_has_a_reason(clean, kind, reason):
    word = clean[8000:16_000]
    audio = {
        "silence": np.zeros(RATE),
        "nothing": np.zeros(0),
        "noise": np.random.default_rng(0).normal(0, 0.1, 3 * RATE),
        "tone": 0.3 * np.sin(0.17 * np.arange(3 * RATE)),
        "a word": word,
        "a word in a pause": reverberate(np.pad(word, RATE))[0],
        "a sample": word[:1],
    }[kind]
    values, reasons = make_meters(srmr=True).measure([audio]).read()
    assert all(values[name] is None and reason in reasons[name] for name in ESTIMATES)
    assert all(name in reasons if x is None else np.isfinite(x) for name, x in values.items())


@settings(max_examples=4)
@given(cuts=st.lists(st.integers(0, 62 * 8000), min_size=1, max_size=6))
def test_blocks_pass_unchanged_and_their_sizes_do_not_matter(mixture, cuts):
    audio, meter = np.resize(mixture[::2], 62 * 8000), make_meters(8000)
    blocks = list(meter.measure_and_yield(np.split(audio, sorted(cuts))))
    assert np.array_equal(np.concatenate(blocks), audio)
    assert (meter.seconds, meter.read().values) == (62, measure_blind_scores(audio, 8000))


@pytest.mark.parametrize("rate", [11_025, 48_000])
def test_loudness_is_the_standards(passage, rate):
    tone = np.sin(2 * np.pi * 997 / rate * np.arange(2 * rate))
    assert measure_blind_scores(tone, rate)["loudness_lufs"] == pytest.approx(-3.01, abs=0.1)
    speech = np.resize(soxr.resample(np.append(passage, passage / 20), RATE, rate), 40 * rate)
    stereo = np.stack([speech, speech[::-1] / 2], 1)
    expected = pyloudnorm.Meter(rate, "DeMan").integrated_loudness(stereo)
    assert measure_blind_scores(stereo, rate)["loudness_lufs"] == pytest.approx(expected, abs=0.02)


def test_clipping_shows_even_when_turned_down(clean):
    loud = 20 * clean
    for gain in (1, 0.3):
        result = measure_blind_scores(gain * loud.clip(-1, 1))["clipped_share"]
        assert result == pytest.approx(np.mean(np.abs(loud) >= 1))
    assert measure_blind_scores(clean / np.abs(clean).max())["clipped_share"] == 0


@pytest.mark.parametrize("gain", [1, 0.02])
@pytest.mark.parametrize("narrow", [8000, RATE])
def test_an_upsampled_file_shows_its_true_band(mixture, narrow, gain):
    wide = soxr.resample(soxr.resample(gain * mixture, RATE, narrow), narrow, 48_000)
    result = measure_blind_scores(np.rint(wide * 32768).astype("i2"), 48_000)["bandwidth_hz"]
    assert result == pytest.approx(narrow / 2, rel=0.06)


@pytest.mark.parametrize(
    ("name", "reverberant", "expected"),
    [("curtains", False, 17.1465), ("curtains", True, 9.2124), ("hall", False, 7.8868),
     ("hall", True, 8.2489), ("stairs", True, 19.4444)],
)  # fmt: skip
def test_srmr_equals_an_independent_implementations(name, reverberant, expected):
    """The expected values are those of torchmetrics 1.9.0 with its defaults, a port of SRMRpy."""
    audio = sf.read(CLIPS / f"{name}.flac", dtype="float32")[0]
    audio = reverberate(audio)[0] if reverberant else audio
    assert measure_blind_scores(audio, srmr=True)["srmr"] == pytest.approx(expected, rel=0.005)


@pytest.mark.skipif(not DNSMOS.is_installed, reason="the extra `mos` is not installed")
def test_dnsmos_equals_the_packages_own_code(mixture):
    with mock.patch.dict(sys.modules, librosa=mock.Mock()):  # only its P.808 score needs librosa
        from speechmos import dnsmos
    models = Path(dnsmos.__file__).with_name("dnsmos_models")
    theirs = dnsmos.DNSMOS(str(models / "sig_bak_ovr.onnx"), str(models / "model_v8.onnx"))
    theirs.audio_melspec = lambda audio: np.zeros((900, 120))
    expected = theirs(np.resize(mixture, 144_160), RATE, False)
    result = measure_blind_scores(mixture, dnsmos=True)
    names = {"dnsmos": "ovrl_mos", "dnsmos_speech": "sig_mos", "dnsmos_background": "bak_mos"}
    for ours, name in names.items():
        assert result[ours] == pytest.approx(expected[name], abs=1e-3)


def test_an_erased_talker_shows_though_quiet_and_removed_noise_does_not(passage):
    clean = np.concatenate([passage, np.zeros(3 * RATE), passage / 5])
    noisy = clean + np.random.default_rng(0).normal(0, 1e-3, len(clean))
    erased = np.where(np.arange(len(clean)) < len(passage), clean, 0)
    signals = (noisy, clean, noisy / 2, erased)
    before, *after = (make_meters(speech_lost=True).measure([x]) for x in signals)
    lost = [x.read(Context(input_meters=before.meters)).values["speech_lost_db"] for x in after]
    assert lost == [
        pytest.approx(0, abs=0.2),
        pytest.approx(6.02, abs=0.01),
        pytest.approx(20, abs=3),
    ]


def test_the_network_runs_as_it_was_trained(mixture):
    import torch

    weights, audio = load_surveyor(), mixture[: 32 * 1024]
    assert {name: value.shape for name, value in weights.items()} == SHAPES
    assert SURVEYOR_FILE.stat().st_size < 300_000
    inputs = extract_features(audio)[None], compute_step_powers(audio)[None]
    tensors = {name: torch.tensor(value) for name, value in weights.items()}
    trained = forward(torch, tensors, *map(torch.tensor, inputs))
    for got, expected in zip(forward(np, weights, *inputs), trained, strict=True):
        assert np.allclose(got, expected.numpy(), atol=1e-3)
