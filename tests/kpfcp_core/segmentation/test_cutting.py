"""The choice of segments, from activity that is made up, so that the right answer is known."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kpfcp_core.segmentation import cutting
from kpfcp_core.segmentation.activity import FRAME_S


def cut(stretches_s, lengths_s):
    """Cut a recording of these stretches, which are in turn a pause and speech."""
    ends_s = np.cumsum(stretches_s)
    is_speech = ends_s.searchsorted(np.arange(FRAME_S / 2, ends_s[-1] + 1, FRAME_S)) % 2
    activity = np.stack([is_speech, -60 + 40 * is_speech], 1).astype(np.float16)
    spans = cutting.choose_segments(activity, ends_s[-1], lengths_s)
    return np.array([(start, round(start + duration, 6)) for start, duration in spans]).reshape(
        -1, 2
    )


def test_a_little_silence_is_kept_at_each_end():
    assert cut([4, 5, 3, 6, 9], (3, 20)) == pytest.approx(
        np.array([[3.75, 9.25], [11.75, 18.25]]), abs=0.05
    )


@pytest.mark.parametrize("pauses_s", list(itertools.permutations([0.15, 0.3, 0.45])))
def test_speech_that_is_too_long_is_cut_in_its_longest_pause(pauses_s):
    stretches_s = [1, 5, pauses_s[0], 5, pauses_s[1], 5, pauses_s[2], 5, 1]
    longest = 2 + 2 * np.argmax(pauses_s)
    (_, end), (start, _) = cut(stretches_s, (3, 20))
    assert sum(stretches_s[:longest]) < end <= start < sum(stretches_s[: longest + 1])


def test_a_short_remark_is_padded_but_a_click_is_not():
    [(start, end)] = cut([5, 1, 10, 0.1, 10], (3, 20))
    assert start < 4.8 and 6.2 < end < start + 3.1


@given(
    st.lists(st.floats(0.05, 12), min_size=1, max_size=30),
    st.floats(0, 8),
    st.sampled_from([0, 0.01, 2, 17, 1e6]),
)
def test_segments_are_apart_and_of_the_lengths_asked_for(stretches_s, min_s, spread_s):
    max_s = max(min_s + spread_s, 1)
    spans = cut(stretches_s, (min_s, max_s))
    assert all(min_s - 1e-3 <= end - start <= max_s + 1e-3 for start, end in spans)
    assert (np.diff([0, *spans.ravel(), sum(stretches_s)]) > -1e-9).all()


def test_a_recording_as_long_as_the_shortest_segment_is_one():
    assert cut([0, 3], (3, 20)).tolist() == [[0, 3]]
    assert not len(cut([0, 2.99], (3, 20)))


def test_the_pieces_of_a_long_recording_join_up(monkeypatch):
    stretches_s = np.random.default_rng(0).uniform([0.1, 1], [2, 6], (100, 2)).ravel()
    whole = cut(stretches_s, (3, 10))
    monkeypatch.setattr(cutting, "_PIECE_FRAMES", 500)
    assert cut(stretches_s, (3, 10)) == pytest.approx(whole, abs=0.3)
