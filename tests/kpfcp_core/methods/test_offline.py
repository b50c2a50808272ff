"""`refined-offline`, and the windows that keep its memory flat."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kpfcp_core import Dereverberator, dereverberate
from kpfcp_core.dsp.windows import OverlappingWindows
from kpfcp_core.methods.refined_offline import CHAIN_1_WINDOWS, WINDOWS
from kpfcp_core.threads import Threads
from tests.bandnets import random_bandnets
from tests.support import RATE, measure_error_db

LAYOUTS = pytest.mark.parametrize("layout", [WINDOWS, CHAIN_1_WINDOWS])
EDGES = [
    x.length + k * x.stride + by
    for x in (WINDOWS, CHAIN_1_WINDOWS)
    for k in (0, 1, 2)
    for by in (-x.margin, 1 - x.margin, 0, 1)
]
LENGTHS = st.integers(1, 7000) | st.sampled_from(EDGES)


def run_windows(solve, layout, frames, cuts=(), threads=1):
    windows = OverlappingWindows(solve, layout, Threads(threads))
    parts = [x for part in np.split(frames, sorted(cuts)) for x in windows.process(part)]
    return np.concatenate([*parts, *windows.flush()])


@LAYOUTS
@given(length=LENGTHS, cuts=st.lists(st.integers(0, 7000), max_size=4), threads=st.integers(1, 3))
def test_windows_give_each_frame_once_however_they_arrive(layout, length, cuts, threads):
    def flatten(x):
        return x * 0 + x.mean()

    frames = np.arange(length, dtype=np.complex64)[:, None]
    assert np.allclose(run_windows(np.copy, layout, frames, cuts, threads), frames)
    whole = run_windows(flatten, layout, frames)
    assert np.array_equal(whole, run_windows(flatten, layout, frames, cuts, threads))
    most_apart = layout.stride if layout.reaches_back else layout.stride + layout.length / 4
    assert np.abs(np.diff(whole[:, 0])).max(initial=0) < most_apart / layout.fade


@LAYOUTS
def test_frames_near_a_windows_edge_are_not_used(layout):
    def distance_from_edge(x):
        return np.minimum(np.arange(len(x)), np.arange(len(x))[::-1]).astype(np.complex64)

    distances = run_windows(distance_from_edge, layout, np.zeros(5000)).real
    assert distances[layout.margin : -layout.margin].min() > 0.9 * layout.margin


@given(length=LENGTHS)
def test_windows_are_never_short_and_overlap_by_their_margins_alone(length):
    sizes = []
    run_windows(lambda x: sizes.append(len(x)) or x.copy(), WINDOWS, np.zeros(length))
    assert min(length, 0.75 * WINDOWS.length) <= min(sizes) <= max(sizes) <= 1.5 * WINDOWS.length
    assert sum(sizes) <= length + 2 * WINDOWS.margin * (len(sizes) - 1) + WINDOWS.margin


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
        RATE, 2, "refined-offline", weights=random_bandnets(), array=array, channel=0, threads=1
    )
    held, chunk = [], np.zeros((10 * RATE, 2), np.float32)
    tracemalloc.start()
    for _ in range(9):
        live.process(chunk)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(held[6:]) < 1.05 * max(held[:6])
