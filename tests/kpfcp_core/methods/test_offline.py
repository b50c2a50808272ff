"""`refined-offline`, and the windows that keep its memory flat."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kpfcp_core import Dereverberator, dereverberate
from kpfcp_core.dsp.windows import MARGIN, STRIDE, OverlappingWindows
from tests.bandnets import random_bandnets
from tests.support import RATE, measure_error_db

EDGES = [STRIDE + 2 * MARGIN + k * STRIDE + by for k in (0, 1) for by in (-MARGIN, 0, 1)]


def run_windows(solve, frames, cuts=()):
    windows = OverlappingWindows(solve)
    parts = [x for part in np.split(frames, sorted(cuts)) for x in windows.process(part)]
    return np.concatenate([*parts, *windows.flush()])


@given(
    length=st.integers(1, 5000) | st.sampled_from(EDGES),
    cuts=st.lists(st.integers(0, 5000), max_size=4),
)
def test_windows_give_each_frame_once_however_they_arrive(length, cuts):
    frames = np.arange(length, dtype=np.complex64)[:, None]
    assert np.allclose(run_windows(np.copy, frames, cuts), frames)
    whole, cut = (run_windows(lambda x: x * 0 + x.mean(), frames, x) for x in ((), cuts))
    assert np.array_equal(whole, cut)
    assert np.abs(np.diff(whole[:, 0])).max(initial=0) < STRIDE / 60  # windows differ by STRIDE


def test_frames_near_a_windows_edge_are_not_used():
    def distance_from_edge(x):
        return np.minimum(np.arange(len(x)), np.arange(len(x))[::-1]).astype(np.complex64)

    assert run_windows(distance_from_edge, np.zeros(5000))[MARGIN:-MARGIN].real.min() > 0.9 * MARGIN


def test_it_looks_ahead_and_ignores_how_the_input_arrives(mixture):
    audio, options = np.resize(mixture, 25 * RATE), {"weights": random_bandnets()}
    whole = dereverberate(audio, RATE, "refined-offline", **options)
    live = Dereverberator(RATE, method="refined-offline", **options)
    parts = [live.process(x) for x in np.split(audio, range(7001, len(audio), 7001))]
    assert live.latency is None
    assert np.array_equal(np.concatenate([*parts, live.flush()]), whole)
    short = dereverberate(audio[:RATE], RATE, "refined-offline", **options)
    assert measure_error_db(short[: RATE // 2], whole[: RATE // 2]) > -50


def test_no_seam_where_windows_meet(mixture):
    audio = np.resize(mixture, 23 * RATE)
    halved = dereverberate(audio, RATE, "refined-offline", weights=random_bandnets(0))
    wanted = dereverberate(audio, RATE, "refined", weights=random_bandnets(0))
    assert np.abs(halved - wanted).max() < 1e-6 < np.abs(wanted).max()


@pytest.mark.parametrize("array", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_memory_is_flat(array):
    live = Dereverberator(
        RATE, 2, "refined-offline", weights=random_bandnets(), array=array, channel=0
    )
    held, chunk = [], np.zeros((10 * RATE, 2), np.float32)
    tracemalloc.start()
    for _ in range(6):
        live.process(chunk)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] < 1.05 * held[2]
