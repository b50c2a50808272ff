"""Windows, silence, normalisation and confidence intervals, with a stand-in for the recogniser."""

import numpy as np
import pytest
from scipy import stats

from kpfcp_core import dereverberate
from kpfcp_core.metrics.asr.error_rates import compare_error_rates
from kpfcp_core.metrics.asr.transcriber import Transcriber
from kpfcp_core.metrics.asr.words import count_word_errors, split_words
from tests.recognisers import StandIn
from tests.support import RATE


def transcribe(audio, recogniser, block=10**9, windows=()):
    transcriber = Transcriber(recogniser)
    transcriber.follow(windows)
    for start in range(0, len(audio), block):
        transcriber.add(audio[start : start + block])
    return transcriber.finish().text, transcriber.windows


@pytest.mark.parametrize("block", [10**9, 7919])
def test_a_long_recording_is_cut_in_its_pauses_and_nothing_is_lost(mixture, block):
    audio, recogniser = np.resize(mixture, 65 * RATE), StandIn(["one", "two", "three"])
    for pause_s in (22, 47):
        audio[pause_s * RATE : pause_s * RATE + RATE // 5] = 0
    assert transcribe(audio, recogniser, block)[0] == "one two three"
    ends = np.cumsum([len(x) for x in recogniser.heard]) / RATE
    assert ends == pytest.approx([22.1, 47.1, 65], abs=0.001)


def test_the_recogniser_gets_its_own_rate_and_one_level(mixture):
    recogniser = StandIn(["a"])
    recogniser.sample_rate = 8000
    for gain in (1, 0.01):
        transcribe(gain * mixture, recogniser)
    assert len(recogniser.heard[0]) == pytest.approx(len(mixture) / 2, abs=1)
    np.testing.assert_allclose(*recogniser.heard, atol=1e-5)


@pytest.mark.parametrize(("level", "samples"), [(0, 3 * RATE), (0.05, 3 * RATE), (0.05, 10)])
def test_silence_and_noise_are_not_transcribed_before_or_after(mixture, level, samples):
    audio = np.random.default_rng(0).normal(0, level, samples).astype(np.float32)
    recogniser = StandIn(["invented"])
    text, windows = transcribe(audio, recogniser)
    assert text == transcribe(dereverberate(audio, RATE), recogniser, windows=windows)[0] == ""
    assert transcribe(np.resize(mixture, samples), recogniser, windows=windows)[0] == ""


def test_an_erased_output_is_not_transcribed(mixture):
    text, windows = transcribe(mixture, StandIn(["words"]))
    assert (text, transcribe(0 * mixture, StandIn(["words"]), windows=windows)[0]) == ("words", "")


@pytest.mark.parametrize(
    ("text", "language", "words"),
    [
        ("Mr. Hill DOESN\u2019T pay twenty-five [cough]", "en", "mister hill does not pay 25"),
        ("Dr. Müller, um acht!", "de", "dr müller um acht"),
        ("नमस्ते, दुनिया।", "hi", "नमस्ते दुनिया"),
        ("我用Python 写。", None, "我 用 python 写"),
        ("コーヒーです", "ja", "コ ー ヒ ー で す"),
        ("สวัสดี", "th", "ส วั ส ดี"),
        ("안녕 하세요.", "ko", "안녕 하세요"),
        (" ... ", "en", ""),
    ],
)
def test_words_are_normalised(text, language, words):
    pytest.importorskip("transformers")
    assert split_words(text, language) == words.split()


@pytest.mark.parametrize(
    ("reference", "hypothesis", "errors"),
    [("a b c d", "a x c d e", 2), ("a b c", "b c", 1), ("a b", "", 2), ("", "a", 1), ("", "", 0)],
)
def test_errors_are_the_edit_distance(reference, hypothesis, errors):
    pytest.importorskip("jiwer")
    assert count_word_errors(reference.split(), hypothesis.split()) == errors


def test_the_interval_for_equal_lengths_is_the_paired_t_tests():
    before, after = np.random.default_rng(0).integers(0, 9, (2, 12))
    rates = compare_error_rates([20] * 12, before, after)
    low, high = stats.ttest_rel(after / 20, before / 20).confidence_interval()
    assert (rates.after - rates.before, rates.margin) == pytest.approx(
        ((low + high) / 2, (high - low) / 2)
    )


def test_the_interval_covers_the_true_difference_for_unequal_lengths():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(1000):
        words = rng.integers(3, 60, 40)
        before, after = rng.binomial(words, rng.beta(2, 8, 40)), rng.binomial(words, 0.1)
        rates = compare_error_rates(words, before, after)
        covered += abs(rates.after - rates.before + 0.1) <= rates.margin
    assert 920 <= covered <= 975


def test_one_recording_has_no_interval():
    assert compare_error_rates([10], [3], [1]).format_change() == "-20.0"


@pytest.mark.parametrize(
    ("words", "before", "after", "expected"),
    [
        ([10, 7, 30], [3, 0, 5], [3, 0, 5], "+0.0"),
        ([7, 7, 7], [3, 3, 3], [2, 2, 2], "-14.3"),
        ([49, 147], [1, 3], [0, 0], "-2.0"),
        ([10, 0], [3, 0], [1, 0], "-20.0"),
    ],
)
def test_recordings_that_all_change_alike_have_no_interval(words, before, after, expected):
    assert compare_error_rates(words, before, after).format_change() == expected


def test_a_narrow_interval_is_not_rounded_to_no_width():
    rates = compare_error_rates([100] * 1000, [5] * 1000, [5] * 999 + [4])
    assert rates.format_change() == "-0.001 (-0.003 to +0.001)"
