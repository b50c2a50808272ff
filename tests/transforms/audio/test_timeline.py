"""Which differences between time stamps and samples move the sound, and how a delay is measured."""

import numpy as np
import pytest
import soundfile as sf

from transforms.audio.copy_check import measure_timing
from transforms.audio.extensions import rank_for_id
from transforms.audio.timeline import find_shifts

RATE, FRAME, COUNT = 48_000, 960, 2000
ON_TIME = np.arange(COUNT) * FRAME


def shift(times):
    """Like ffmpeg's list of frames, the clock stands still where it would go back."""
    return find_shifts(np.maximum.accumulate(times), np.full(COUNT, FRAME), RATE)


def step(frame, samples):
    return samples * (np.arange(COUNT) >= frame)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("jitter_ms", [1, 10, 30])
def test_jitter_moves_nothing(seed, jitter_ms):
    jitter = np.random.default_rng(seed).integers(0, jitter_ms * RATE // 1000, COUNT)
    assert shift(ON_TIME + jitter * (ON_TIME > 0)) == []


@pytest.mark.parametrize("samples", [480, 2400, 20 * RATE, -480, -14_400])
def test_a_step_is_made_up_where_it_happens(samples):
    assert shift(ON_TIME + step(700, samples)) == [(700 * FRAME, samples)]


def test_a_late_start_is_filled_but_rounding_is_not():
    assert shift(ON_TIME + 480) == [(0, 480)]
    assert shift(ON_TIME + 48) == []


def test_a_clock_that_restarts_loses_no_sound():
    assert shift(ON_TIME - step(700, 700 * FRAME)) == []
    assert shift(ON_TIME - step(1500, 1500 * FRAME)) == []


def test_drift_is_made_up_every_tenth_of_a_second():
    assert [length for _, length in shift(ON_TIME + 5 * np.arange(COUNT))] == [4805, 4805]


@pytest.mark.parametrize("delay", [0, 1, -344, 2000])
def test_a_delay_is_measured_in_either_half(tmp_path, delay):
    audio = np.random.default_rng(0).normal(0, 0.1, (64_000, 2)) * [0, 1]
    sf.write(wav := str(tmp_path / "a.wav"), audio, 8000)
    copy = np.concatenate([audio[:32_000], np.roll(audio[32_000:], delay, 0), np.zeros((7, 2))])
    timing = measure_timing(wav, np.array_split(copy, 9))
    assert (timing.delay, timing.excess) == (delay, 7)
    assert (timing.find_fault() is None) == (abs(delay) <= 16)


@pytest.mark.parametrize("amplitude", [0, 0.5])
def test_silence_and_a_steady_tone_are_not_taken_for_late(tmp_path, amplitude):
    tone = amplitude * np.sin(np.arange(64_000) * 2 * np.pi * 440 / 8000)[:, None]
    sf.write(wav := str(tmp_path / "a.wav"), tone, 8000)
    assert measure_timing(wav, [tone * np.linspace(0.9, 1, len(tone))[:, None]]).delay == 0


def test_a_rare_format_never_takes_the_id_of_a_common_one():
    names = ["a.3ga", "a.flv", "a.mkv", "a.wav"]
    assert sorted(names, key=rank_for_id) == ["a.wav", "a.mkv", "a.3ga", "a.flv"]
