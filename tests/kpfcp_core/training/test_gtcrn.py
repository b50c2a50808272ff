import contextlib
from dataclasses import replace

import numpy as np
import pytest

from kpfcp_core import dereverberate
from kpfcp_core.training.data.mixtures import Mixtures, simulate_bank_room
from kpfcp_core.training.loop import Training
from kpfcp_core.training.recipe import RECIPES
from kpfcp_core.weights import SHIPPED, load_weights
from pipelines.jobs.train.run import gather_corpus
from tests.support import (
    RATE,
    TINY_RECIPE,
    env_with_hook,
    make_open_hook,
    read_checkpoint,
    run_cli,
    run_cli_without_beam,
)
from transforms.storage import Folder

WITH_REFINER = SHIPPED.with_name("retired-3.safetensors")
PAIRS = [*TINY_RECIPE, "--rooms", 2, "--batch", 2]


def test_the_papers_schedule():
    assert [RECIPES["paper"].learning_rate_at(0, epoch, 0.5) for epoch in (0, 2)] == [
        5e-4,
        5e-4 * 0.98**2,
    ]


@pytest.mark.parametrize("optimiser", ["soap", pytest.param("adamw", marks=pytest.mark.slow)])
def test_it_learns_and_an_interrupted_run_resumes_exactly(tmp_path, corpus, optimiser):
    speech = gather_corpus([str(corpus)], None, None, None)
    assert {x.speaker for x in speech.train}.isdisjoint(x.speaker for x in speech.valid)
    recipe = replace(
        RECIPES["quick"], optimiser=optimiser, learning_rate=0.03, rooms=2, batch=2, segment_s=0.5
    )
    whole, parted = (Training(speech, recipe, Folder(str(tmp_path / x)), steps=24) for x in "ab")
    steps = list(whole.run())
    with contextlib.closing(parted.run()) as run:
        for _ in range(11):
            next(run)
    early = read_checkpoint(tmp_path / "b")[1]["progress"]["valid_loss"]
    assert next(iter(rest := list(parted.run()))).step == 12
    assert rest[-1].valid_loss == pytest.approx(steps[-1].valid_loss, rel=1e-3)
    assert steps[-1].valid_loss < early


@pytest.mark.slow
def test_the_command_trains_on_two_workers_within_a_budget(tmp_path, corpus, mixture):
    run_cli("train", corpus, "-o", tmp_path, *PAIRS, "--minutes", 0.02, "--workers", 2, "--seed", 5)
    weights = load_weights(tmp_path / "weights.safetensors")
    (run,) = weights.training["gtcrn"]
    assert (run["recipe"]["seed"], run["workers"], run["data"]["train"]["utterances"]) == (5, 2, 6)
    assert np.isfinite(dereverberate(mixture, RATE, weights=weights)).all()
    assert "seed was 5, now 6" in run_cli_without_beam(
        "train", corpus, "-o", tmp_path, *PAIRS, "--seed", 6, status=2
    )


@pytest.mark.parametrize("network", ["refiner", "refiner-unfiltered"])
def test_a_refiner_trains_on_a_simulated_dataset(tmp_path, corpus, mixture, network):
    run_cli_without_beam(
        "simulate",
        corpus / "s0/u04.wav",
        corpus / "s1/u05.wav",
        "-o",
        tmp_path / "data",
        "--t60",
        0.3,
    )
    arguments = [
        "train",
        tmp_path / "data",
        "-o",
        tmp_path,
        *PAIRS,
        "--steps",
        2,
        "--network",
        network,
    ]
    assert "--weights" in run_cli_without_beam(*arguments, status=2)
    run_cli_without_beam(*arguments, "--weights", SHIPPED)
    trained = load_weights(tmp_path / "weights.safetensors")
    last = load_weights(WITH_REFINER)
    assert trained.refiner_filtered == (network == "refiner")
    assert all(
        np.array_equal(value, trained.gtcrn[name]) for name, value in load_weights().gtcrn.items()
    )
    assert not np.array_equal(
        dereverberate(mixture, RATE, weights=trained),
        dereverberate(mixture, RATE, weights=last, keep_room_s=0),
    )
    assert all(np.allclose(trained.refiner[k], v, atol=0.02) for k, v in last.refiner.items())
    assert trained.training["refiner"][:-1] == last.training["refiner"]


@pytest.mark.slow
def test_a_refiner_can_be_moved_behind_another_gtcrn(tmp_path, corpus):
    first, shipped = tmp_path / "1" / "weights.safetensors", load_weights(WITH_REFINER)
    arguments = ["train", corpus, *PAIRS, "--steps", 1, "-o"]
    run_cli_without_beam(*arguments, first.parent, "--weights", SHIPPED)
    arguments += [tmp_path, "--weights", first, "--refiner-from"]
    assert "needs --network" in run_cli_without_beam(*arguments, SHIPPED, status=2)
    assert f"{first} has no refiner" in run_cli_without_beam(
        *arguments, first, "--network", "refiner", status=2
    )
    run_cli_without_beam(*arguments, SHIPPED, "--network", "refiner")
    trained = load_weights(tmp_path / "weights.safetensors")
    for name, value in load_weights(first).gtcrn.items():
        assert np.array_equal(trained.gtcrn[name], value)
    for name, value in shipped.refiner.items():
        assert np.allclose(trained.refiner[name], value, atol=0.01)
    earlier = {name: runs[:-1] for name, runs in trained.training.items()}
    assert earlier == {name: shipped.training[name] for name in ("gtcrn", "refiner")}


def test_kept_noise_is_in_the_target_and_nowhere_else(corpus):
    speech, bank = gather_corpus([str(corpus)], None, None, None), [simulate_bank_room(0, 0, False)]
    (mixture, none), (same, some), (_, whole) = (
        Mixtures(speech, bank, False, share).draw(speech.train, RATE, np.random.default_rng(0))
        for share in (0, 0.1, 1)
    )
    assert np.array_equal(mixture, same)
    assert 19.9 < 20 * np.log10(mixture.std() / (whole - none).std()) < 30.1
    assert np.allclose(some - none, 0.1 * (whole - none), atol=1e-6)


@pytest.mark.slow
def test_a_signal_saves_the_step_that_it_interrupts(tmp_path, corpus):
    stop = "opened.append(1); len(opened) == 40 and os.kill(os.getpid(), 15)"
    env = env_with_hook(tmp_path, "opened = []\n" + make_open_hook(".wav", stop))
    arguments = ["train", corpus / "s1", "--valid", corpus / "s0", "-o", tmp_path, *PAIRS]
    assert "same command" in run_cli(*arguments, env=env, status=130)
    assert read_checkpoint(tmp_path)[1]["progress"]["step"] > 1


def test_what_cannot_train_is_refused(tmp_path, corpus):
    assert "second speaker" in run_cli_without_beam(
        "train", corpus / "s0", "-o", tmp_path, status=2
    )
    assert "device" in run_cli_without_beam(
        "train", corpus, "-o", tmp_path, "--device", "abacus", status=2
    )
    assert "0 to 1" in run_cli_without_beam(
        "train", corpus, "-o", tmp_path, "--kept-noise", 5, status=2
    )
    assert "0 or more" in run_cli_without_beam(
        "train", corpus, "-o", tmp_path, "--weight-decay", "nan", status=2
    )


@pytest.mark.slow
def test_weight_decay_shrinks_the_matrices(tmp_path, corpus):
    norms = []
    for decay in (0, 5000):
        out = tmp_path / str(decay)
        run_cli_without_beam(
            "train", corpus, "-o", out, *TINY_RECIPE, "--steps", 2, "--weight-decay", decay
        )
        gtcrn = load_weights(out / "weights.safetensors").gtcrn
        norms.append(np.linalg.norm(gtcrn["paths.0.linear.weight"]))
    assert norms[1] < 0.9 * norms[0]
