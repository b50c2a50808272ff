"""A new method is an `Enhancer` and a registry entry. The engine does the rest."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core import Dereverberator, InputError, dereverberate
from kpfcp_core.methods import METHODS
from kpfcp_core.methods.enhancer import MethodSpec
from kpfcp_core.methods.registry import find_method
from tests.support import (
    RATE,
    decode_cell,
    measure_error_db,
    read_rows,
    read_rows_by_id,
    read_run_file,
    run_cli_without_beam,
)
from tests.toy_methods import HALVER, Halver


@pytest.fixture(autouse=True)
def halver(monkeypatch):
    monkeypatch.setitem(METHODS, "halver", "tests.toy_methods:HALVER")


def make_tones(rate, *frequencies, seconds=0.5):
    """One channel for each frequency."""
    time = np.arange(int(seconds * rate) + 1) / rate
    return (np.sin(2 * np.pi * np.outer(time, frequencies)).T * np.hanning(len(time))).T / 2


@pytest.mark.parametrize("rate", [8000, 24_000, 44_100])
def test_a_waveform_method_runs_on_each_channel_at_any_rate(rate):
    audio = make_tones(rate, 300, 2000)
    assert measure_error_db(dereverberate(audio, rate, "halver"), audio / 2) < -60
    assert measure_error_db(dereverberate(audio, rate, "halver", channel=1), audio[:, 1] / 2) < -60
    for length in (0, 1, 7):
        for limit in (None, 3):
            out = dereverberate(audio[:length], rate, "halver", max_attenuation_db=limit)
            assert (out.shape, out.dtype) == ((length, 2), np.float32)


def test_it_gets_only_the_band_that_its_rate_holds():
    kept, lost = dereverberate(make_tones(48_000, 10_000, 14_000), 48_000, "halver").std(axis=0)
    assert kept > 0.1 > 1000 * lost


@pytest.mark.parametrize("rate", [8000, 24_000, 44_100])
@pytest.mark.parametrize("limit", [None, 3])
def test_it_streams_within_the_latency(rate, limit):
    audio = make_tones(rate, 440)[:, 0]
    live = Dereverberator(rate, method="halver", max_attenuation_db=limit)
    parts = [live.process(audio[start : start + 37]) for start in range(0, len(audio) - 37, 37)]
    lags = np.cumsum([37 - len(part) for part in parts])
    assert 0.8 * live.latency < lags.max() <= live.latency
    streamed = np.concatenate([*parts, live.process(audio[37 * len(parts) :]), live.flush()])
    assert np.array_equal(streamed, dereverberate(audio, rate, "halver", max_attenuation_db=limit))


@pytest.mark.parametrize("gain", [0, -1])
def test_what_it_erases_or_inverts_comes_back_at_the_limit(monkeypatch, gain):
    monkeypatch.setattr(Halver, "gain", gain)
    audio = make_tones(48_000, 440, 14_000)
    assert (
        measure_error_db(dereverberate(audio, 48_000, "halver", max_attenuation_db=20), audio / 10)
        < -50
    )


def test_its_spec_says_what_it_cannot_do(monkeypatch):
    for options, message in [({"array": True}, "array"), ({"keep_room_s": 0.2}, "keep 0.2 s")]:
        with pytest.raises(InputError, match=f"halver cannot .*{message}"):
            Dereverberator(RATE, 2, "halver", **options)
    with pytest.raises(InputError, match=r"unknown method 'halver:2'.*observed, halver"):
        Dereverberator(RATE, method="halver:2")
    monkeypatch.setitem(METHODS, "halver", replace(HALVER, live=False))
    assert Dereverberator(RATE, method="halver").latency is None


def test_every_entry_is_a_spec():
    assert {isinstance(find_method(name), MethodSpec) for name in METHODS} == {True}


def test_a_job_runs_it_and_records_its_fingerprint(tmp_path, monkeypatch):
    def register(version):
        spec = replace(HALVER, argument=".+", fingerprint=lambda x: f"{x.argument} v{version}")
        monkeypatch.setitem(METHODS, "halver", spec)

    register(1)
    sf.write(source := tmp_path / "tone.wav", audio := make_tones(44_100, 440)[:, 0], 44_100)
    command = ["dereverb", source, "--method", "halver:a:b", "-o"]
    run_cli_without_beam(*command, tmp_path / "out")
    run_cli_without_beam(*command, tmp_path / "single.wav")
    for out in (
        decode_cell(read_rows_by_id(tmp_path / "out")["tone"]["audio"]),
        sf.read(tmp_path / "single.wav")[0],
    ):
        assert measure_error_db(out, audio / 2) < -60
    assert read_run_file(tmp_path / "out")["settings"]["fingerprints"] == {"halver:a:b": "a:b v1"}
    register(2)
    assert "a:b v1" in run_cli_without_beam(*command, tmp_path / "out", status=2)


def test_it_is_evaluated_beside_methods_that_share_gtcrn(tmp_path, pair):
    for folder, audio in zip(("wet", "dry"), pair, strict=True):
        (tmp_path / folder).mkdir()
        sf.write(tmp_path / folder / "a.wav", audio[: 2 * RATE], RATE)
    inputs = [tmp_path / "wet", "--references", tmp_path / "dry"]
    run_cli_without_beam(
        "evaluate", *inputs, "-o", tmp_path / "out", "--methods", "gtcrn,halver,kpfcp"
    )
    scores = {row["method"]: row for row in read_rows(tmp_path / "out", "scores")}
    assert scores["gtcrn"]["network_s"] == scores["kpfcp"]["network_s"] > 0
    assert scores["halver"]["network_s"] == 0 < scores["halver"]["filter_s"]
    assert scores["halver"]["stoi"] == pytest.approx(scores["observed"]["stoi"], abs=0.01)
