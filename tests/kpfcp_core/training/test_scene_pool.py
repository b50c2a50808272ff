"""The pool of scenes that feeds a GPU. It is held on the CPU here."""

import contextlib
import os

import numpy as np
import pytest
import torch

from kpfcp_core.errors import InputError
from kpfcp_core.training.data.scene_pool import SceneKind, ScenePool
from tests.support import TINY_RECIPE, run_cli_without_beam

KINDS = [SceneKind(8, [(8, 2), (3,)], 1, capacity=3), SceneKind(2, [(2, 2), (3,)], 4, capacity=5)]


class NumberedScenes:
    """Fills each scene with its number, and fails in the given way at the 26th."""

    def __init__(self, failure):
        self.failure, self.count = failure, 0

    def start(self):
        return self.draw

    def draw(self, frames, rng):
        self.count += 1
        if self.count > 25:
            if self.failure == "crash":
                os._exit(1)
            raise InputError("talk.wav: it is cut short")
        return [np.full((frames, 2), self.count, np.float32), np.full(3, -self.count, np.float32)]


def receive_all(pool):
    for _ in range(30):
        pool.receive(None)


@pytest.mark.slow
def test_the_pool_holds_the_newest_scenes_whole_and_reports_a_bad_file():
    pool = ScenePool(NumberedScenes("bad file").start, KINDS, 1, [0], "cpu")
    with contextlib.closing(pool):
        rng = np.random.default_rng(0)
        assert sorted(pool.choose(0, 2, rng).tolist()) == [0, 1]  # It waits for two scenes.
        with pytest.raises(InputError, match=r"talk\.wav: it is cut short"):
            receive_all(pool)
        for kind, newest in enumerate([[11, 16, 21], [20, 22, 23, 24, 25]]):
            spectra, levels = pool.gather(kind, pool.choose(kind, len(newest), rng))
            assert spectra.shape == (len(newest), *KINDS[kind].shapes[0])
            assert sorted(spectra[:, 0, 0].tolist()) == newest
            assert torch.equal(spectra, -levels[:, :1, None].expand_as(spectra))


@pytest.mark.slow
def test_a_worker_that_dies_stops_the_run():
    pool = ScenePool(NumberedScenes("crash").start, KINDS, 1, [0], "cpu")
    with contextlib.closing(pool), pytest.raises(ChildProcessError, match="worker died"):
        receive_all(pool)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--recipe", "real", "--segment-seconds", 1], "--pool needs --device cuda"),
        (["--recipe", "real", "--batch", 3], "must hold at least a batch"),
        (["--recipe", "real"], "must last 1 s or more"),
        (["--segment-seconds", 1], "a pool is for BandNet"),
    ],
)
def test_a_pool_that_cannot_work_is_refused_before_anything_is_written(
    corpus, tmp_path, monkeypatch, flags, cause
):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    arguments = ["train", corpus, "-o", tmp_path / "run", *TINY_RECIPE, "--pool", 2, *flags]
    assert cause in run_cli_without_beam(*arguments, status=2)
    assert not (tmp_path / "run").exists()
