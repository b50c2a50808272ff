"""The recipe for real rooms: its scenes, and BandNet's runs."""

import contextlib
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from scipy.signal import coherence, fftconvolve

from kpfcp_core import dereverberate
from kpfcp_core.acoustics import noises
from kpfcp_core.acoustics.rooms import measure_t60
from kpfcp_core.acoustics.varied_arrays import spatialise
from kpfcp_core.acoustics.varied_rooms import draw_statistical_room
from kpfcp_core.dsp.stft import stft
from kpfcp_core.metrics import si_sdr
from kpfcp_core.training.data.corpus import hold_out
from kpfcp_core.training.data.scenes import Scenes
from kpfcp_core.training.data.voices import Voices, turn_down_lead_in
from kpfcp_core.training.loop import Training
from kpfcp_core.training.losses import scene_loss
from kpfcp_core.training.recipe import RECIPES
from kpfcp_core.training.tasks import bandnet
from kpfcp_core.weights import load_weights
from pipelines.jobs.train.run import gather_corpus
from tests.support import (
    RATE,
    TINY_RECIPE,
    measure_error_db,
    read_checkpoint,
    run_cli,
    run_cli_without_beam,
    simulate_room,
)
from transforms.storage import Folder

SMALL = [*TINY_RECIPE, "--width", 16, "--blocks", 1, "--steps", 2]


@pytest.fixture(scope="module")
def speech(corpus):
    return gather_corpus([str(corpus)], None, None, None)


@pytest.fixture(scope="module")
def scenes(speech):
    recording = np.random.default_rng(0).standard_normal(5000, np.float32)
    # Both parts, since the split between them depends on the temporary folder's name.
    voices = Voices(sorted([*speech.train, *speech.valid], key=lambda x: x.id))
    return Scenes(voices, [simulate_room(0.5)], [simulate_room(0.3)], [recording])


def test_every_kind_of_scene_is_finite_and_the_kept_room_is_drawn_anew(scenes):
    drawn = [scenes.draw(RATE, np.random.default_rng(seed)) for seed in range(200)]
    for scene in drawn:
        assert scene.mixture.shape == scene.target.shape == (RATE,)
        assert np.isfinite([scene.mixture, scene.target]).all()
    kept = np.array([scene.keep_room_s for scene in drawn])
    assert 0.25 < np.mean(kept == 0) < 0.5
    assert kept.max() == 0.5
    assert len(set(kept)) > 100


def test_hard_scenes_have_loud_noise_and_noise_alone(scenes):
    def snrs_db(scenes):  # with the whole room kept, all that the target lacks is noise
        drawn = [scenes.draw(RATE // 2, np.random.default_rng(seed), 1e9) for seed in range(200)]
        assert all(x.mixture.dtype == x.target.dtype == np.float32 for x in drawn)
        assert all(np.isfinite([x.mixture, x.target]).all() for x in drawn)
        power = np.array([[x.target.var(), (x.mixture - x.target).var()] for x in drawn]) + 1e-20
        return 10 * np.log10(power[:, 0] / power[:, 1])

    usual, hard = snrs_db(scenes), snrs_db(replace(scenes, hard=True))
    assert np.mean(hard < 1) > 0.08 > np.mean(usual < 1)
    assert hard.min() < -100 < usual.min()


def test_in_hard_scenes_a_fade_does_not_tell_speech_from_noise(scenes):
    def share_of_noises_that_fade_in(scenes):
        drawn = [scenes.draw(RATE // 2, np.random.default_rng(seed), 1e9) for seed in range(100)]
        noises = [x.mixture - x.target for x in drawn]
        return np.mean([not noise[:1].any() for noise in noises if noise.any()])

    assert share_of_noises_that_fade_in(scenes) < 0.1
    assert 0.4 < share_of_noises_that_fade_in(replace(scenes, hard=True)) < 0.7


def test_only_the_background_before_the_first_word_is_turned_down():
    rng = np.random.default_rng(0)
    levels = np.repeat(np.float32([0.01, 1, 0.01, 1]), RATE // 2)
    speech = levels * rng.standard_normal(len(levels), np.float32)
    gains = turn_down_lead_in(speech) / speech
    assert gains[: RATE * 4 // 10] == pytest.approx(0.2)
    assert gains[RATE * 45 // 100 :] == pytest.approx(1)  # a weak onset, the words and their pause
    for unchanged in (speech[RATE // 2 :], np.zeros(RATE, np.float32)):
        assert np.array_equal(turn_down_lead_in(unchanged), unchanged)


def test_a_fast_recording_is_higher():
    hum = np.sin(2 * np.pi * 200 * np.arange(4 * RATE, dtype=np.float32) / RATE)

    def pitches_hz(fast):
        rng = np.random.default_rng(0)
        drawn = [noises.draw_recorded(RATE, [hum], rng, fast=fast) for _ in range(20)]
        return abs(np.fft.rfft(drawn)).argmax(1)

    assert pitches_hz(False).max() < 305 < pitches_hz(True).min() < pitches_hz(True).max() < 700


@pytest.mark.parametrize(
    ("recipe", "network", "openings"),
    [("hard", "bandnet", 2), ("hard", "bandnet-offline", 0), ("real", "bandnet", 0)],
)
def test_a_causal_network_practises_cold_starts(speech, recipe, network, openings):
    recipe = replace(RECIPES[recipe], network=network, width=16, blocks=1, batch=3)
    task = bandnet.BandNetTask(recipe, speech, [simulate_room(0.5)] * 2, None, "cpu")
    task.compute_loss(0, 0)
    calls = []
    task.network.register_forward_pre_hook(lambda _, x: calls.append((len(x[0]), bool(x[2]))))
    assert task.compute_loss(1, 0).isfinite()
    assert calls[1:] == [(openings, False)] * bool(openings)
    assert calls[0] == (3, network == "bandnet")


def test_keeping_more_moves_only_the_target_and_towards_the_mixture(scenes):
    nearness = []
    for seed in range(12):
        same = [scenes.draw(2 * RATE, np.random.default_rng(seed), kept) for kept in (0, 0.1, 0.5)]
        assert np.array_equal(same[0].mixture, same[2].mixture)
        nearness.append([si_sdr(x.target, x.mixture, RATE) for x in same])
    assert np.diff(np.median(nearness, 0)).min() > 0.5


def test_an_array_hears_the_talker_from_one_side_and_the_room_from_all():
    positions, rng = np.array([[0, 0, 0], [0.1, 0, 0]]), np.random.default_rng(0)
    response = draw_statistical_room(rng, 1.2)
    spatialised = spatialise(positions, response, rng)
    assert np.allclose(spatialised.full[32 : 32 + len(response.full), 0], response.full, atol=1e-6)
    assert np.linalg.norm(spatialised.full, axis=0) == pytest.approx(
        np.linalg.norm(response.full), rel=0.05
    )
    hz, direct = coherence(
        *fftconvolve(spatialised.direct, rng.random((RATE, 1)) - 0.5, axes=0).T, RATE
    )
    assert direct[(hz > 0) & (hz < 7000)].min() > 0.95
    _, late = coherence(*spatialised.full[1600:].T, RATE)
    diffuse = np.sinc(2 * hz * 0.1 / 343) ** 2
    assert np.abs(late - diffuse).mean() < 0.08 < 0.8 < late[hz < 300].mean()


def test_an_arrays_target_is_its_first_microphones(scenes):
    arrays, counts = replace(scenes, array_share=1), set()
    for seed in range(30):
        with mock.patch(
            "kpfcp_core.training.data.scenes._scale_to_snr", return_value=0
        ):  # no noise
            scene = arrays.draw(RATE, np.random.default_rng(seed), 1e9)  # and the whole room kept
        assert scene.mixture.dtype == scene.target.dtype == np.float32
        first, *others = (measure_error_db(x, scene.target) for x in scene.mixture.T)
        assert first < -100 < -50 < min(others)
        counts.add(1 + len(others))
    assert counts >= {2, 4, 8}


def test_a_causal_network_learns_from_the_arrays_filter(speech):
    recipe = replace(RECIPES["real"], batch=1, segment_s=0.8, width=16, blocks=1)
    with (
        mock.patch.object(bandnet, "_ARRAY_SHARE", 1),
        mock.patch.object(bandnet, "ArrayFilter", wraps=bandnet.ArrayFilter) as made,
    ):
        task = bandnet.BandNetTask(recipe, speech, [simulate_room(0.5)], None, "cpu")
        _, gradient = task.compute_gradient(0, 0)
        task.validate()
    assert made.call_count == 1
    assert 0 < gradient.norm() < np.inf


@pytest.mark.parametrize("make", [noises.draw_crackle, noises.draw_rustle, noises.draw_calls])
def test_sudden_noises_come_and_go(make):
    peakiness = []
    for seed in range(20):
        energy = np.square(make(4 * RATE, np.random.default_rng(seed))).reshape(-1, 400).sum(1)
        assert energy.any()
        peakiness.append(energy.max() / energy.mean())
    assert np.median(peakiness) > 5  # steady noise gives 1.2


def test_a_kept_room_minds_the_phase_more_and_the_level_less(clean):
    target = torch.from_numpy(stft(clean[:RATE] / clean.std() / 20))[None]
    perfect, turned, quiet = (
        [scene_loss(gain * target, target, 5, torch.tensor([kept])) for kept in (0.0, 1.0)]
        for gain in (1, 1j, 0.5)
    )
    assert turned[1] - perfect[1] > 1.5 * (turned[0] - perfect[0]) > 0
    assert 0 < quiet[1] - perfect[1] < quiet[0] - perfect[0]


def test_a_mild_scene_is_not_drowned_by_a_hard_one(clean, monkeypatch):
    target = torch.from_numpy(stft(clean[:RATE] / clean.std() / 20))[None].expand(2, -1, -1)

    def mild_over_hard():
        gains = torch.tensor([0.9, 0.1], requires_grad=True)  # SI-SNR does not see a gain
        noisy = target + 0.01 * target.flip(1)
        scene_loss(gains[:, None, None] * noisy, target, 5, torch.zeros(2)).backward()
        return gains.grad[0] / gains.grad[1]

    relative = mild_over_hard()
    monkeypatch.setattr("kpfcp_core.training.losses._SMALL_ERROR", 1e4)  # the plain sum
    assert relative > 3 * mild_over_hard() > 0


def test_statistical_rooms_decay_as_asked():
    rng = np.random.default_rng(0)
    for t60_s in (0.3, 0.9):
        measured_s = [measure_t60(draw_statistical_room(rng, t60_s).full) for _ in range(15)]
        assert np.median(measured_s) == pytest.approx(t60_s, rel=0.15)


def test_validation_has_rooms_and_noise_of_its_own():
    train, valid = hold_out(range(120))
    assert (sorted(train + valid), len(valid)) == (list(range(120)), 12)
    assert hold_out("abc") == (list("abc"), list("abc"))


@pytest.mark.slow
def test_it_learns_across_an_interruption(tmp_path, speech):
    recipe = replace(RECIPES["real"], rooms=2, batch=2, segment_s=0.8, width=16, blocks=1)
    training = Training(
        speech, replace(recipe, learning_rate=0.02, wide=False), Folder(str(tmp_path)), steps=60
    )
    with contextlib.closing(training.run()) as run:
        next(run)
    first = read_checkpoint(tmp_path)[1]["progress"]["valid_loss"]
    rest = list(training.run())
    assert rest[0].step == 2
    assert rest[-1].valid_loss < 0.9 * first


def test_the_offline_network_grows_from_the_causal_one(tmp_path, corpus, mixture):
    first, second = (tmp_path / name / "weights.safetensors" for name in "ab")
    run_cli_without_beam("train", corpus, "-o", first.parent, "--recipe", "real", *SMALL)
    grow = [
        "train",
        corpus,
        "-o",
        second.parent,
        "--network",
        "bandnet-offline",
        "--weights",
        first,
    ]
    assert "--width 16" in run_cli_without_beam(*grow, *SMALL, "--width", 32, status=2)
    run_cli_without_beam(*grow, *SMALL, "--blocks", 2)
    shrink = [*grow[:3], tmp_path / "c", *grow[4:-1], second, *SMALL]
    assert "Only blocks can be added" in run_cli_without_beam(*shrink, status=2)
    causal, both = load_weights(first), load_weights(second)
    assert (both.bandnet_offline.design.blocks, both.bandnet.design.blocks) == (2, 1)
    assert {name: len(both.training[name]) for name in both.bandnets} == dict.fromkeys(
        both.bandnets, 1
    )
    for method in ("refined", "gtcrn"):
        before, after = (dereverberate(mixture, RATE, method, weights=x) for x in (causal, both))
        assert np.array_equal(before, after)
    assert np.isfinite(dereverberate(mixture, RATE, "refined-offline", weights=both)).all()


@pytest.mark.slow
def test_two_workers_train_it_on_ready_made_pairs(tmp_path, corpus):
    clean = [corpus / "s0/u04.wav", corpus / "s1/u05.wav"]
    run_cli_without_beam("simulate", *clean, "-o", tmp_path / "data", "--t60", 0.3)
    run_cli(
        "train",
        tmp_path / "data",
        "-o",
        tmp_path,
        "--network",
        "bandnet-unfiltered",
        *SMALL,
        "--workers",
        2,
    )
    assert not load_weights(tmp_path / "weights.safetensors").bandnet.design.filtered


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--recipe", "real", "--network", "gtcrn"], "for BandNet"),
        (["--recipe", "real", "--width", 20], "multiple of 16"),
        (["--recipe", "real", "--kept-noise", 0.1], "kept noise"),
    ],
)
def test_what_cannot_train_is_refused(tmp_path, corpus, arguments, message):
    assert message in run_cli_without_beam("train", corpus, "-o", tmp_path, *arguments, status=2)
