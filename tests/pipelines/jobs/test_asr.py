"""`--asr` in every job that scores, and in the summary and the report."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core import InputError
from kpfcp_core.extras import is_installed
from kpfcp_core.metrics.asr import scorer
from tests.recognisers import StandIn
from tests.support import CLIPS, RATE, read_rows, read_run_file, run_cli, run_cli_without_beam

pytestmark = pytest.mark.skipif(not is_installed("transformers"), reason="it needs the extra asr")
CHEAP = ["--method", "wpe"]


@pytest.fixture(autouse=True)
def inputs(user_folder, mixture, monkeypatch):
    for name in "abc":
        sf.write(f"{name}.wav", mixture[:RATE], RATE)
    monkeypatch.setitem(sys.modules, "speechmos", None)  # DNSMOS is slow


@pytest.fixture
def says(monkeypatch):
    """Return a function that makes every model a stand-in, which says these texts in turn."""

    def install(*texts):
        recogniser = StandIn(texts)
        monkeypatch.setattr(scorer, "load_recogniser", lambda *_: recogniser)
        scorer._load_checked.cache_clear()
        return recogniser

    yield install
    scorer._load_checked.cache_clear()


def write_list(column, **texts):
    lines = (json.dumps({"path": f"{name}.wav", column: text}) for name, text in texts.items())
    Path("list.jsonl").write_text("\n".join(lines))
    return "list.jsonl"


def read_counts(*names):
    return [tuple(row[name] for name in names) for row in read_rows("out", "quality")]


def test_a_sample_with_no_spread_says_why_it_has_no_interval(says):
    says("the cat")
    manifest = write_list("text", a="the cat sat", b="the cat", c="a dog")
    options = [
        "--asr",
        "m",
        "--method",
        "observed",
        "--shard-minutes",
        1e-4,
        "--score-sample",
        0.25,
    ]
    output = run_cli_without_beam("dereverb", manifest, "-o", "out", *options)
    assert 0 < len(read_counts("id")) < 3
    assert "a change of +0.0 points (no confidence interval" in output
    run_cli_without_beam("report", "out")
    assert "+0.0 <small>(no confidence interval" in Path("out/report.html").read_text()


def test_rows_summary_and_report_give_each_methods_errors(says):
    recogniser = says("The <script cap sad.", "the cat sat", "the cat")
    manifest = write_list("text", a="The cat sat.", b="the cat sat down", c=" ")
    output = run_cli_without_beam(
        "dereverb", manifest, "-o", "out", "--asr", "m", "--methods", "gtcrn,wpe"
    )
    assert len(recogniser.heard) == 9, "each input is transcribed once for both methods"
    assert read_counts("method", "words", "word_errors_before", "word_errors_after") == [
        ("gtcrn", 3, 3, 0),
        ("wpe", 3, 3, 1),
        ("gtcrn", 4, 3, 1),
        ("wpe", 4, 3, 2),
        ("gtcrn", None, None, None),
        ("wpe", None, None, None),
    ]
    assert "it has no transcript" in read_counts("reason")[-1][0]
    assert "2 of 3 inputs have a transcript, 7 words" in output
    assert "gtcrn: 85.7% -> 14.3%, a change of -71.4 points (95% confidence interval -" in output
    assert "wpe: 85.7% -> 42.9%" in run_cli_without_beam("report", "out")
    section = Path("out/report.html").read_text().split("<h2>Word errors")[1].split("<h2>")[0]
    assert "<td>85.7%</td><td>42.9%</td><td>-42.9 (" in section
    assert section.count("<audio") == 9
    assert "The &lt;<mark>script</mark> <mark>cap</mark>" in section


def test_without_a_transcript_the_report_plays_the_rows_that_changed(says):
    says("a b c", "a b c", "a b c", "a x c d", "a b", "a b")
    manifest = write_list("words", a="x", b="y", c="z")
    output = run_cli_without_beam("dereverb", manifest, "-o", "out", "--asr", "m", *CHEAP)
    assert "Words changed by wpe: 2 of 8 (25.0%)" in output
    assert read_counts("asr_text_before", "asr_text_after")[1] == ("a b c", "a x c d")
    assert "word_errors_after" not in read_rows("out", "quality")[0]
    run_cli_without_beam("report", "out")
    section = Path("out/report.html").read_text().split("changed most")[1].split("<h2>")[0]
    assert re.findall("<h3><code>(.*?)</code>", section) == ["b"]


@pytest.mark.parametrize(("column", "text"), [("sentence", "7"), ("Transcript", 7)])
def test_a_transcript_is_found_under_other_names(says, column, text):
    says("eight", "Seven.")
    run_cli_without_beam("dereverb", write_list(column, a=text), "-o", "out", "--asr", "m", *CHEAP)
    assert read_counts("words", "word_errors_before", "word_errors_after") == [(1, 1, 0)]


def test_evaluate_transcribes_the_mixture_once(says):
    recogniser = says("no", "yes")
    Path("list.csv").write_text("path,reference,text\na.wav,b.wav,yes\n")
    output = run_cli_without_beam(
        "evaluate", "list.csv", "-o", "out", "--asr", "m", "--methods=wpe"
    )
    assert read_counts("method", "word_errors_after") == [("observed", 1), ("wpe", 0)]
    assert len(recogniser.heard) == 2 and "wpe: 100.0% -> 0.0%" in output
    run_cli_without_beam("report", "out")
    section = Path("out/report.html").read_text().split("changed most")[1].split("<h2>")[0]
    assert section.count("<audio") == 2


def test_a_single_file_prints_both_transcripts(says):
    says("a cap", "a cat\x1b")
    output = run_cli_without_beam("dereverb", "a.wav", "-o", "dry.wav", "--asr", "m", *CHEAP)
    assert "Heard before: a cap\nHeard after: a cat\\x1b\n" in output
    assert "Words changed: 1" in output


@pytest.mark.slow
def test_a_streamed_recording_is_transcribed_whole_in_the_same_windows(says, mixture):
    recogniser = says("a", "b", "a", "c")
    sf.write("long.wav", np.resize(mixture, 46 * RATE), RATE)
    run_cli_without_beam("dereverb", "long.wav", "-o", "out", "--asr", "m", "--method", "gtcrn")
    assert read_counts("asr_text_before", "asr_text_after") == [("a b", "a c")]
    lengths = [len(x) for x in recogniser.heard]
    assert lengths[:2] == lengths[2:] and sum(lengths[:2]) == 46 * RATE


def test_a_resume_needs_the_same_model_and_language(says):
    recogniser, command = says("a"), ["dereverb", "a.wav", "-o", "out", *CHEAP]
    run_cli_without_beam(*command, "--asr", "m")
    assert "1 already done" in run_cli_without_beam(*command, "--asr", "m")
    assert "score.asr.model was m" in run_cli_without_beam(*command, "--score", status=2)
    for name, value in [("language", "de"), ("fingerprint", "other")]:
        setattr(recogniser, name, value)
        assert f"score.asr.{name} was" in run_cli_without_beam(*command, "--asr", "m", status=2)


def test_a_worker_refuses_other_weights(says):
    says("a")
    with pytest.raises(InputError, match="other weights on a worker"):
        scorer.make_asr_scorer(scorer.AsrModel("m", "en", "old"), None, with_errors=False).warm_up()


def test_a_plan_carries_the_model(says):
    says("a")
    run_cli_without_beam("dereverb", "a.wav", "-o", "out", "--asr", "m", *CHEAP, "--plan-only")
    run_cli_without_beam("work", "out")
    assert read_counts("asr_text_after") == [("a",)]


@pytest.mark.parametrize("output", ["out", "out.wav"])
def test_a_missing_extra_stops_the_job_before_any_work(monkeypatch, output):
    monkeypatch.setitem(sys.modules, "jiwer", None)
    command = ["dereverb", "a.wav", "-o", output]
    assert "pip install '.[asr]'" in run_cli_without_beam(*command, "--asr", "m", status=2)
    assert "needs --asr" in run_cli_without_beam(*command, "--language", "en", status=2)
    assert not Path(output).exists()


@pytest.mark.slow
def test_whisper_counts_errors_on_a_worker():
    sf.write("a.wav", sf.read(CLIPS / "hall.flac")[0], RATE)
    sf.write("b.wav", np.zeros(RATE), RATE)
    manifest = write_list("text", a="in the empty", b="not a sound")
    run_cli("dereverb", manifest, "-o", "out", "--asr", "openai/whisper-tiny", "--workers", 1)
    spoken, silent = read_counts("words", "word_errors_before", "word_errors_after")
    texts = read_counts("asr_text_before", "asr_text_after")[0]
    heard = [len(x.replace("-", " ").split()) for x in texts]  # A hyphen parts two words.
    assert spoken == (3, heard[0] - 3, heard[1] - 3), "the rest of the sentence is inserted"
    assert silent == (3, 3, 3)
    assert read_counts("asr_text_before", "asr_text_after")[1] == ("", "")
    assert len(read_run_file("out")["settings"]["score"]["asr"]["fingerprint"]) == 64
