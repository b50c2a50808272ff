import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kpfcp_core.dsp.dc import DcRemover
from tests.support import RATE, measure_error_db

TIME = np.arange(3 * RATE) / RATE


def remove_dc(audio):
    return DcRemover(RATE).process(audio.astype("f4"))


@given(cuts=st.lists(st.integers(0, RATE), max_size=8), gap=st.integers(0, RATE - 100))
def test_chunks_do_not_matter(cuts, gap):
    audio = np.random.default_rng(0).integers(-2, 6, RATE).astype("f4")
    audio[gap : gap + 100] = 0
    cuts, remover = sorted([*cuts, gap + 5, gap + 9, gap + 9, gap + 50]), DcRemover(RATE)
    parts = [remover.process(x) for x in np.split(audio, cuts)]
    assert np.array_equal(np.concatenate(parts), remove_dc(audio))


def test_a_constant_offset_is_gone_from_the_first_sample():
    noise = 1e-3 * np.random.default_rng(0).standard_normal(RATE)
    assert np.abs(remove_dc(noise + 0.02) - remove_dc(noise)).max() < 1e-7


def test_an_offset_that_changes_is_gone_after_a_second():
    assert np.abs(remove_dc(np.where(TIME < 1, 0.02, -0.02))[2 * RATE :]).max() < 2e-4


@pytest.mark.parametrize("hz", [50, 63, 80, 124, 249])
def test_a_low_voice_keeps_its_phase(hz):
    tone = np.sin(2 * np.pi * hz * TIME)
    assert measure_error_db(remove_dc(tone)[RATE:], tone[RATE:]) < -50


def test_digital_silence_stays_and_the_offset_around_it_goes():
    out = remove_dc(np.where((TIME < 0.5) | ((TIME >= 1) & (TIME < 2)), 0, 0.02))
    assert not out[: RATE // 2].any() and not out[RATE + 16 : 2 * RATE].any()
    assert np.abs(out[:RATE]).max() < 1e-7 and np.abs(out[2 * RATE :]).max() < 2e-4
