"""One recording on several threads."""

import threading

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core import Dereverberator, InputError, dereverberate
from kpfcp_core.dsp.windows import OverlappingWindows, WindowLayout
from kpfcp_core.methods import refined_offline
from kpfcp_core.threads import Threads
from tests.support import RATE, run_cli_without_beam, wait_for

SHORT_WINDOWS = WindowLayout(stride=60, margin=16, fade=8, reaches_back=False)


@pytest.fixture
def solvers(monkeypatch):
    """Make the offline windows short, and return the set of the threads that solve them."""
    solve, threads = refined_offline._solve_window, set()

    def solve_and_note(*arguments):
        threads.add(threading.current_thread())
        return solve(*arguments)

    monkeypatch.setattr(refined_offline, "WINDOWS", SHORT_WINDOWS)
    monkeypatch.setattr(refined_offline, "_solve_window", solve_and_note)
    return threads


@pytest.mark.usefixtures("solvers")
@pytest.mark.parametrize(
    ("method", "rate", "channels", "array"),
    [
        ("refined-offline", RATE, 1, False),
        ("refined-offline", 22_050, 3, False),
        ("refined-offline", RATE, 2, True),
        ("refined", 22_050, 2, False),
        ("refined", RATE, 2, True),
        ("kpfcp", RATE, 2, False),
    ],
)
def test_any_number_of_threads_gives_the_same_bytes(mixture, method, rate, channels, array):
    audio = np.stack([np.resize(mixture[99 * k :], 9 * rate // 4) for k in range(channels)], 1)
    one, three = (dereverberate(audio, rate, method, array=array, threads=n) for n in (1, 3))
    assert one.any() and one.tobytes() == three.tobytes()


def test_the_library_uses_every_core_and_leaves_no_thread(mixture, solvers, monkeypatch):
    monkeypatch.setattr("kpfcp_core.dereverberator.count_usable_cores", lambda: 2)
    dereverberate(mixture[: 2 * RATE], RATE, "refined-offline")
    assert len(solvers) == 2
    wait_for(lambda: not any(thread.is_alive() for thread in solvers), 5)


def test_the_command_writes_the_same_file_with_any_workers(tmp_path, mixture, solvers):
    sf.write(tmp_path / "in.wav", np.resize(mixture, 5 * 22_050 // 2), 22_050)
    options = ["--method", "refined-offline", "--sample-rate", 24_000, "--loudness", -23]
    for workers in (1, 3):
        out = tmp_path / f"{workers}.flac"
        run_cli_without_beam(
            "dereverb", tmp_path / "in.wav", "-o", out, *options, "--workers", workers
        )
        assert (solvers == {threading.current_thread()}) == (workers == 1)
    assert (tmp_path / "1.flac").read_bytes() == (tmp_path / "3.flac").read_bytes()


def test_windows_are_solved_at_once_and_few_are_held():
    together = threading.Barrier(2, timeout=10)

    def solve(frames):
        if frames[0] < SHORT_WINDOWS.stride:  # each of the first two waits for the other
            together.wait()
        return frames.copy()

    windows, done = OverlappingWindows(solve, SHORT_WINDOWS, Threads(2)), 0
    for start in range(0, 6000, 50):
        done += sum(map(len, windows.process(np.arange(start, start + 50.0))))
        assert start - done < 5 * SHORT_WINDOWS.stride


def test_an_error_in_a_thread_reaches_the_caller():
    windows = OverlappingWindows(lambda frames: 1 / 0, SHORT_WINDOWS, Threads(2))
    with pytest.raises(ZeroDivisionError):
        windows.process(np.zeros(200))
        windows.flush()


@pytest.mark.parametrize("threads", [0, -1, 1.5, "2"])
def test_a_wrong_number_of_threads_is_refused(threads):
    with pytest.raises(InputError, match="threads must be a whole number"):
        Dereverberator(RATE, threads=threads)
