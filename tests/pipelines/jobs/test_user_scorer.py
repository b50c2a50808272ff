"""`--scorer python:MODULE:NAME` adds a user's own columns to `quality`."""

import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from tests.support import CLIPS, RATE, decode_cell, read_rows, run_cli_without_beam
from tests.user_modules import forget_modules, write_module

LEVEL = """
def score(before, after, sample_rate):
    assert before.shape == after.shape == (len(before),) and after.dtype == "float32"
    ratio = after.std() / before.std()
    before[:] = 0  # which must not reach the next method's call
    return {"ratio": ratio, "rate": sample_rate}
"""
COMMAND = ["dereverb", "a.wav", "-o", "out", "--method", "wpe", "--scorer", "python:mine:score"]


@pytest.fixture(autouse=True)
def inputs(user_folder, mixture, monkeypatch):
    sf.write("a.wav", mixture[:RATE], RATE)
    monkeypatch.setitem(sys.modules, "speechmos", None)  # DNSMOS is slow


def test_each_method_is_scored_on_each_channel_at_the_recordings_rate(user_folder, mixture):
    write_module("mine", LEVEL)
    write_module("other", "def score(*_): return {'<b>': 2}")
    sf.write("a.wav", stereo := mixture[: 2 * RATE].reshape(2, -1).T, 22_050, "FLOAT")
    scorers = ["--scorer", "python:mine:score", "--scorer", "python:other:score"]
    output = run_cli_without_beam(*COMMAND[:4], "--methods", "gtcrn,wpe", *scorers)
    for row, audio in zip(read_rows("out", "quality"), read_rows("out"), strict=True):
        ratio = np.mean(decode_cell(audio["audio"]).std(axis=0) / stereo.std(axis=0))
        assert (row["ratio"], row["rate"], row["<b>"]) == pytest.approx((ratio, 22_050, 2), 1e-3)
        assert f"Mean ratio with {row['method']}: {row['ratio']:.3f}" in output
    forget_modules(user_folder)
    run_cli_without_beam("report", "out")
    assert "mine" not in sys.modules
    assert "Mean &lt;b&gt; with wpe: 2.000" in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("raise KeyError('x')", "python:mine:score failed: KeyError: 'x'"),
        ("return {'x': float('nan')}", "gave no finite number"),
        ("return {'x': '1'}", "its x is str, not a number"),
        ("return 1", "it returned int, not a dict"),
    ],
)
def test_a_fault_gives_a_null_with_its_reason_and_the_audio_is_kept(body, reason):
    write_module("mine", f"def score(*_): {body}\nscore.columns = ['x']")
    assert "Mean x with wpe: -, over 0 of 1" in run_cli_without_beam(*COMMAND)
    (row,) = read_rows("out", "quality")
    assert row["x"] is None and reason in row["reason"] and len(read_rows("out")) == 1


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import gone", "No module named 'gone'"),
        ("def score(*_): 1 / 0", "ZeroDivisionError"),
        ("def score(*_): return {}", "one or more columns"),
        ("def score(*_): return {'ID': 1}", "ID, which is taken"),
        ("def score(*_): return {'srmr': 1}", "srmr, which is taken"),
    ],
)
def test_a_scorer_that_cannot_work_stops_the_job_before_any_work(source, cause):
    write_module("mine", source)
    assert cause in run_cli_without_beam(*COMMAND, status=2)
    assert not Path("out").exists()


def test_a_task_runs_it_only_if_named_and_a_resume_needs_the_same_code(user_folder):
    write_module("mine", LEVEL)
    run_cli_without_beam(*COMMAND, "--plan-only")
    assert "python:mine:score" in run_cli_without_beam("work", "out", status=2)
    run_cli_without_beam("work", "out", *COMMAND[-2:])
    assert read_rows("out", "quality")[0]["rate"] == RATE
    assert "1 already done" in run_cli_without_beam(*COMMAND)
    forget_modules(user_folder)
    write_module("mine", LEVEL.replace("/", "*"))
    assert "fingerprint was" in run_cli_without_beam(*COMMAND, status=2)


def test_a_single_file_is_streamed_and_its_scores_are_printed():
    write_module("mine", "def score(before, after, _): return {'samples': len(after)}")
    output = run_cli_without_beam(*COMMAND[:3], "dry.wav", *COMMAND[4:])
    assert f"samples: {RATE}.000" in output


@pytest.mark.slow
def test_the_example_tells_the_same_voice_from_a_changed_one():
    pytest.importorskip("resemblyzer")
    from examples.speaker_similarity import SpeakerSimilarity

    speech, score = sf.read(CLIPS / "hall.flac", dtype="float32")[0], SpeakerSimilarity()
    assert score(speech, speech / 10, RATE)["speaker_similarity"] == pytest.approx(1, abs=1e-3)
    assert score(speech, np.repeat(speech, 2), RATE)["speaker_similarity"] < 0.7
    example = "python:examples.speaker_similarity:SpeakerSimilarity"
    run_cli_without_beam(*COMMAND[:-1], example)
    assert 0.8 < read_rows("out", "quality")[0]["speaker_similarity"] < 1
