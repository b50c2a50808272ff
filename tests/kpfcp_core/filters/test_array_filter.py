"""Microphone arrays. Networks that only halve their input leave the array's filter to be judged."""

import functools

import numpy as np
import pytest
import soundfile as sf
from nara_wpe.wpe import wpe_v8

from kpfcp_core import Dereverberator, FilterSettings, InputError, dereverberate
from kpfcp_core.acoustics.mixing import mix
from kpfcp_core.acoustics.rooms import Room, simulate_response
from kpfcp_core.dsp.stft import StftSynthesiser, stft
from kpfcp_core.filters.reference import ReferencePrediction
from kpfcp_core.filters.rls import Rls
from kpfcp_core.methods import METHODS
from kpfcp_core.methods.registry import find_method
from kpfcp_core.metrics import si_sdr
from kpfcp_core.native import LANES
from tests.bandnets import WITHOUT_BANDNET, random_bandnets
from tests.support import CLIPS, RATE, measure_error_db

ABLE = [name for name in METHODS if find_method(name).array]
OWN = ["refined", "refined-offline"]


@functools.cache
def response():
    return simulate_response(Room((6, 5, 3), (3, 2.5, 1.5), (4.5, 3.4, 1.6), 0.45), 4)


def record_with_array(speech):
    return mix(speech, response(), np.random.default_rng(0).standard_normal((len(speech), 4)), 30)


@pytest.fixture(scope="module")
def pair():
    return record_with_array(
        np.concatenate([sf.read(CLIPS / f"{x}.flac")[0] for x in ("hall", "curtains")])
    )


@pytest.fixture(scope="module")
def steady(clean):
    """A voice whose pitch hardly moves, which a prediction would gladly cancel."""
    return record_with_array(clean[: 3 * RATE])


def dereverberate_array(audio, method="refined", spread=0, **options):
    weights = random_bandnets(spread)
    return dereverberate(audio, RATE, method, weights=weights, array=True, **options)


def measure_delays(audio):
    spectra = np.fft.rfft(audio, axis=0)
    cross = spectra * spectra[:, :1].conj()
    correlation = np.fft.irfft(cross / np.abs(cross), 8 * len(audio), axis=0)
    return (np.roll(correlation, 80, 0)[:160].argmax(0) - 80) / 8


@pytest.mark.parametrize("isa", list(LANES))
@pytest.mark.parametrize("kronecker", [False, True])
@pytest.mark.parametrize("kind", ["plain", "cautious", "a_posteriori"])
@pytest.mark.parametrize(("sources", "k1"), [(3, 3), (2, 4), (1, 5)])
def test_the_kernel_matches_its_reference(isa, kronecker, kind, sources, k1, monkeypatch):
    monkeypatch.setenv("KPFCP_ISA", isa)
    rng, settings = np.random.default_rng(0), FilterSettings(k1, 4, 2, 0.99, initial_inverse=0.1)
    x = rng.standard_normal((150, sources, 38), np.float32).view(np.complex64)
    target = np.roll(x[:, -1], 2, 0) + 0.3j * x[:, 0] + 0.1 * x[::-1, 0]
    weight = rng.uniform(0.5, 2, target.shape).astype(np.float32)
    cautious = kind == "cautious"
    options = {"kronecker": kronecker, "cautious": cautious, "a_posteriori": kind == "a_posteriori"}
    rls = Rls(19, settings, **options, predictive=True, sources=sources)
    got = np.concatenate(
        [rls.process(target[k], x[k], weight[k]) for k in (slice(7), slice(7, None))]
    )
    wanted = ReferencePrediction(19, settings, **options).process(target, x, weight)
    assert measure_error_db(got, wanted) < -90
    assert np.linalg.norm(got[-50:]) < (0.6 if cautious else 0.2) * np.linalg.norm(target[-50:])


def test_simulated_microphones_lie_on_a_circle(pair):
    angles = np.pi / 2 * np.arange(4)
    places = np.stack([3 + 0.05 * np.cos(angles), 2.5 + 0.05 * np.sin(angles), [1.5] * 4], 1)
    samples = np.linalg.norm(places - [4.5, 3.4, 1.6], axis=1) / 343 * RATE
    assert measure_delays(pair[1]) == pytest.approx(samples - samples[0], abs=0.2)


@pytest.mark.parametrize("method", OWN)
def test_more_microphones_leave_less_of_the_room_and_keep_their_delays(pair, method):
    mixture, direct = pair
    four = dereverberate_array(mixture, method)
    outputs = [mixture[:, 0], dereverberate_array(mixture[:, ::2], method, channel=0), four[:, 0]]
    assert np.diff([si_sdr(direct[:, 0], x, RATE) for x in outputs]).min() > 0.4
    assert measure_delays(four) == pytest.approx(measure_delays(direct), abs=0.3)
    assert np.array_equal(dereverberate_array(mixture, method, channel=2), four[:, 2])


def test_kawpe_dries_one_channel_and_an_array_more(pair):
    mixture, direct = pair
    outputs = [
        mixture[:, 0],
        dereverberate_array(mixture[:, 0], "kawpe"),
        dereverberate_array(mixture, "kawpe", channel=0),
    ]
    assert (
        np.diff([si_sdr(direct[2 * RATE :, 0], x[2 * RATE :], RATE) for x in outputs]).min() > 0.1
    )


def test_wpe_is_nara_wpes_own(pair):
    audio = pair[0][: 2 * RATE, :2]
    spectra = np.stack([stft(x) for x in audio.T]).transpose(2, 0, 1).astype(complex)
    wanted = StftSynthesiser().process(wpe_v8(spectra, 20, 3, 3)[:, 1].T)[: len(audio)]
    assert measure_error_db(dereverberate_array(audio, "wpe")[:, 1], wanted) < -80


@pytest.mark.parametrize("method", ["refined", "awpe", "kawpe"])
def test_a_stream_gives_the_whole_files_result(pair, method):
    audio = pair[0][:RATE, :3]
    live = Dereverberator(RATE, 3, method, weights=random_bandnets(), array=True)
    parts = [live.process(x) for x in np.split(audio, range(300, len(audio), 300))]
    assert (
        measure_error_db(
            np.concatenate([*parts, live.flush()]), dereverberate_array(audio, method, 0.1)
        )
        < -90
    )


def make_faulty_channels(mixture):
    own, noise = mixture[:, 0], np.random.default_rng(1).standard_normal(len(mixture)) * 1e-3
    limit = 0.1 * np.abs(own).max()
    return {
        "none": list(mixture.T),
        "identical": [own, own],
        "dead": [own, 0 * own],
        "hissing": [own, noise],
        "unrelated": [own, np.roll(own, RATE)],
        "inverted": [own, -mixture[:, 2]],
        "clipped": [own, np.clip(mixture[:, 2], -limit, limit)],
        "quiet": [own, mixture[:, 2] / 30],
    }


@pytest.mark.parametrize("fault", list(make_faulty_channels(np.ones((1, 4)))))
@pytest.mark.parametrize("method", OWN)
def test_a_bad_microphone_does_no_harm(steady, fault, method):
    mixture, direct = steady
    out = dereverberate_array(np.stack(make_faulty_channels(mixture)[fault], 1), method)
    assert np.isfinite(out).all()
    assert si_sdr(direct[:, 0], out[:, 0], RATE) > si_sdr(direct[:, 0], mixture[:, 0], RATE) - 0.3
    assert fault != "dead" or not out[:, 1].any()


@pytest.mark.parametrize("method", ABLE)
def test_any_length_silence_and_one_channel(pair, method):
    for audio in (pair[0][:0], pair[0][8000:8100], np.zeros((3000, 3)), pair[0][:4000, :1]):
        out = dereverberate_array(audio, method)
        assert out.shape == audio.shape
        assert np.abs(out).max(initial=0) <= 3 * np.abs(audio).max(initial=0)


def test_weights_with_a_refiner_and_many_microphones(pair):
    mixture, direct = (x[: 2 * RATE] for x in pair)
    options = {"weights": WITHOUT_BANDNET, "channel": 0}
    alone = dereverberate(mixture, RATE, **options)
    together = dereverberate(np.tile(mixture, 3), RATE, array=True, **options)
    assert si_sdr(direct[:, 0], together, RATE) > si_sdr(direct[:, 0], alone, RATE) + 0.5


@pytest.mark.parametrize("method", sorted(set(METHODS) - set(ABLE)))
def test_other_methods_refuse(method):
    with pytest.raises(InputError, match=f"{method} cannot use an array.*refined"):
        Dereverberator(RATE, 2, method, array=True)


def test_a_channel_must_exist():
    with pytest.raises(InputError, match="no channel 2"):
        Dereverberator(RATE, 2, array=True, channel=2)
