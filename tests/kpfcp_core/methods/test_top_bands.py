"""From chain version 2 on, each band above 8 kHz has its own gain."""

import numpy as np
import pytest
import soundfile as sf
import soxr
from scipy.signal import butter, lfilter, sosfilt

from kpfcp_core import Dereverberator, dereverberate
from kpfcp_core.methods import refined, top_band_bridge
from tests.support import RATE, measure_error_db

HIGH_RATE = 48_000


def select_band(audio, low_hz, high_hz):
    return sosfilt(butter(10, [low_hz, high_hz], "bandpass", fs=HIGH_RATE, output="sos"), audio)


@pytest.fixture(scope="module")
def bright(clean):
    """Return dry speech at 48 kHz, with a copy of its top at 9 to 12 kHz, and nothing above."""
    speech = soxr.resample(clean, RATE, HIGH_RATE)
    carrier = np.cos(2 * np.pi * 5000 / HIGH_RATE * np.arange(len(speech)))
    return speech + select_band(select_band(speech, 4000, 7000) * carrier, 9000, 12_000)


@pytest.mark.parametrize("rate", [16_001, 22_050, 44_100, 48_000, 96_000])
@pytest.mark.parametrize("length", [1, 9001])
def test_with_gains_of_one_the_bands_add_up_to_the_input(rate, length, monkeypatch):
    monkeypatch.setattr(refined._BandNetChain, "process", lambda _, frames: frames.mixture)
    monkeypatch.setattr(top_band_bridge, "compute_gains", lambda *x: np.ones(x[2].shape[:2], "f4"))
    monkeypatch.setattr("kpfcp_core.dsp.dc.DcRemover.process", lambda _, samples: samples)
    audio = np.random.default_rng(0).standard_normal(length) * np.hanning(length)
    out = dereverberate(audio, rate)
    assert out.shape == audio.shape
    assert length == 1 or measure_error_db(out, audio) < -45


@pytest.mark.parametrize("method", ["refined", "refined-offline"])
def test_hiss_goes_from_a_band_with_no_speech_while_words_keep_theirs(bright, method):
    """The hiss is 25 dB down. From 40 dB down, it counts as a clean recording's own."""
    hiss = 0.056 * bright.std() * np.random.default_rng(0).standard_normal(len(bright))
    out = dereverberate(bright + hiss, HIGH_RATE, method)
    kept, left = (
        select_band(out, *band).std() / select_band(source, *band).std()
        for band, source in [((9000, 12_000), bright), ((16_000, 23_000), hiss)]
    )
    assert 0.8 < kept < 1.05
    assert left < 0.25


@pytest.mark.parametrize("method", ["refined", "refined-offline"])
def test_clean_speech_keeps_its_top_and_gains_none(bright, method):
    out = dereverberate(bright, HIGH_RATE, method)
    assert measure_error_db(*(select_band(x, 9000, 12_000) for x in (out, bright))) < -20
    assert select_band(out, 16_000, 23_000).std() < 1e-4 * bright.std()


def test_the_end_of_a_recording_is_not_taken_for_a_consonant(bright):
    audio = np.pad(bright[:HIGH_RATE], (0, HIGH_RATE // 2))
    noise = lfilter([1], [1, -0.975], np.random.default_rng(0).standard_normal(len(audio)))
    audio += noise * (0.1 * audio.std() / noise.std())
    out = dereverberate(audio, HIGH_RATE, "refined-offline")
    before, after = (select_band(x, 10_000, 20_000)[-500:].std() for x in (audio, out))
    assert after < 0.4 * before


def test_the_limit_on_attenuation_holds_above_8_khz():
    hiss = 0.01 * np.random.default_rng(0).standard_normal(HIGH_RATE)
    out = dereverberate(hiss, HIGH_RATE, "refined-offline", max_attenuation_db=12)
    before, after = (select_band(x, 9000, 20_000).std() for x in (hiss, out))
    assert 20 * np.log10(after / before) == pytest.approx(-11.5, abs=0.6)


@pytest.mark.parametrize("rate", [17_000, 44_100, 176_400])
def test_a_stream_is_on_time_and_gives_the_whole_recordings_result(bright, rate):
    audio, live = soxr.resample(bright[:HIGH_RATE], HIGH_RATE, rate), Dereverberator(rate)
    ends = np.cumsum(np.random.default_rng(0).integers(rate // 200, size=500))
    chunks = np.split(audio, ends[ends < len(audio)])
    parts = [live.process(x) for x in chunks]
    lags = np.cumsum([len(x) - len(y) for x, y in zip(chunks, parts, strict=True)])
    assert lags.max() <= live.latency
    assert (
        measure_error_db(np.concatenate([*parts, live.flush()]), dereverberate(audio, rate)) < -60
    )


@pytest.mark.slow
def test_the_network_is_fitted_by_its_command(tmp_path, bright):
    from click.testing import CliRunner
    from safetensors.numpy import load_file

    from kpfcp_core.networks.top_band_net import load_top_band_net
    from pipelines.train_top_bands import main

    noise = np.random.default_rng(0).standard_normal(RATE) / 10
    sf.write(speech := tmp_path / "speech.wav", bright, HIGH_RATE)
    sf.write(noises := tmp_path / "noise.wav", noise, RATE)
    sf.write(room := tmp_path / "room.wav", noise * 0.999 ** np.arange(RATE), RATE)
    arguments = [speech, "--rirs", room, "--noise", noises, "--scenes", 2, "--steps", 20]
    arguments = [*map(str, arguments), "-o", str(output := tmp_path / "top.safetensors")]
    assert CliRunner().invoke(main, arguments, catch_exceptions=False).exit_code == 0
    fitted, shipped = load_file(output), load_top_band_net()
    assert {k: x.shape for k, x in fitted.items()} == {k: x.shape for k, x in shipped.items()}
    assert all(np.isfinite(x).all() and x.any() for x in fitted.values())
    assert "exists already" in CliRunner().invoke(main, arguments).output
