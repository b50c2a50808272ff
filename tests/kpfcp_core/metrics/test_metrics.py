import json

import numpy as np
import pytest
import soundfile as sf
import soxr

from kpfcp_core import InputError
from kpfcp_core.metrics import fwsnr, pesq, si_sdr, stoi
from kpfcp_core.metrics.reference import make_reference_scorer, score_each_second
from kpfcp_core.metrics.scorer import Column, Context
from tests.support import RATE

METRICS = [pesq, fwsnr, stoi, si_sdr]


@pytest.mark.parametrize("name", ["observed", "processed"])
def test_expected_values(shared, name):
    wanted = json.loads((shared / "vectors" / "metrics.json").read_text())[name]
    signals = [sf.read(shared / "vectors" / f"{x}.flac")[0] for x in ("reference", name)]
    for key, metric in {
        "fwsnr_reverb": fwsnr,
        "pesq_wb": pesq,
        "stoi": stoi,
        "si_sdr": si_sdr,
    }.items():
        assert metric(*signals, RATE) == pytest.approx(wanted[key], abs=1e-4)


def test_known_scores(clean):
    assert [round(x(clean, 0.5 * clean, RATE), 2) for x in METRICS] == [4.64, 35, 1, 100]
    time = np.arange(RATE) / RATE * 2 * np.pi
    assert si_sdr(np.sin(100 * time), np.sin(100 * time) + 0.1 * np.sin(300 * time), RATE) == (
        pytest.approx(20, abs=1e-3)
    )


def test_digital_silence_earns_no_fwsnr(pair):
    padded = [np.pad(x, (0, 5 * RATE)) for x in pair]
    assert fwsnr(padded[1], padded[0], RATE) == pytest.approx(
        fwsnr(pair[1], pair[0], RATE), abs=0.2
    )


@pytest.mark.parametrize("metric", METRICS)
def test_other_rates_and_channels(pair, metric):
    mixture, direct = (np.tile(soxr.resample(x, RATE, 48_000)[:, None], 2) for x in pair)
    assert metric(direct, mixture, 48_000) == pytest.approx(
        metric(pair[1], pair[0], RATE), abs=0.15
    )


def test_pesq_survives_many_bursts(clean):
    loudest = int(np.abs(clean).argmax())
    bursts = np.tile(np.pad(clean[loudest - 1800 : loudest + 1800], (0, 3600)), 130)
    assert pesq(bursts, bursts, RATE) > 4.4


@pytest.mark.parametrize("metric", METRICS)
def test_what_has_no_score_gives_a_reason(clean, metric):
    for reference, estimate, reason in [
        (0 * clean, clean, "reference is silent"),
        (clean, 0 * clean, "estimate is silent"),
        (clean, clean[1:], "shapes differ"),
    ]:
        with pytest.raises(InputError, match=reason):
            metric(reference, estimate, RATE)
    if metric is not si_sdr:
        with pytest.raises(InputError, match=r"shorter|less than"):
            metric(clean[9000:9100], clean[9000:9100], RATE)


def test_segments_are_smoothed_over_three_seconds():
    def first_sample(reference, estimate, rate):
        if not reference[0]:
            raise InputError("silent")
        return reference[0]

    signal = np.repeat([1.0, 2, 6, 0, 0, 0, 0], 10)[:-5]
    scorer = make_reference_scorer(first_sample, Column("first", "First"))
    assert score_each_second(scorer, "first", Context(signal, signal), 10) == [
        1.5,
        3,
        4,
        6,
        None,
        None,
    ]
