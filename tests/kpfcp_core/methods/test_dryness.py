"""`keep_room_s` and `max_attenuation_db`."""

import numpy as np
import pytest
import soxr

from kpfcp_core import Dereverberator, InputError, dereverberate
from kpfcp_core.acoustics.rooms import kept_room, measure_t60
from kpfcp_core.dsp.attenuation import limit_attenuation
from kpfcp_core.methods import METHODS
from kpfcp_core.methods.registry import find_method
from kpfcp_core.settings import KEEP_ROOM_S
from tests.bandnets import WITHOUT_BANDNET, random_bandnets
from tests.support import RATE, measure_error_db, simulate_room
from tests.toy_methods import register_stft_method


def test_a_kept_room_decays_at_both_rates_together():
    whole = simulate_room(0.5)
    assert kept_room(whole, 0) is whole.direct
    assert kept_room(whole, 1e-3).max() == pytest.approx(whole.direct.max(), rel=0.02)
    for kept_s in (0.2, 0.5):
        assert measure_t60(kept_room(whole, kept_s)) == pytest.approx(
            1 / (2 + 1 / kept_s), rel=0.15
        )


@pytest.mark.parametrize("method", ["refined", "refined-offline"])
def test_the_kept_room_reaches_the_network_on_both_back_ends(mixture, method):
    def dry(**options):
        return dereverberate(mixture[:RATE], RATE, method, weights=random_bandnets(), **options)

    assert np.array_equal(dry(), dry(keep_room_s=KEEP_ROOM_S))
    assert measure_error_db(dry(keep_room_s=0), dry(keep_room_s=0.5)) > -50
    assert measure_error_db(dry(keep_room_s=0.13, backend="torch"), dry(keep_room_s=0.13)) < -90


@pytest.mark.parametrize("method", [x for x in METHODS if not find_method(x).keeps_room])
def test_other_methods_keep_no_room(method):
    Dereverberator(RATE, method=method, keep_room_s=0)
    with pytest.raises(InputError, match=f"{method} cannot keep 0.2 s.*refined"):
        Dereverberator(RATE, method=method, keep_room_s=0.2)


def test_weights_without_a_bandnet_keep_no_room(mixture):
    default, zero = (
        dereverberate(mixture[:RATE], RATE, weights=WITHOUT_BANDNET, keep_room_s=x)
        for x in (None, 0)
    )
    assert np.array_equal(default, zero)
    with pytest.raises(InputError, match="weights cannot keep"):
        Dereverberator(RATE, weights=WITHOUT_BANDNET, keep_room_s=0.2)
    with pytest.raises(InputError, match="no offline BandNet"):
        Dereverberator(RATE, method="refined-offline", weights=WITHOUT_BANDNET)


@pytest.mark.parametrize("name", ["keep_room_s", "max_attenuation_db"])
@pytest.mark.parametrize("value", [-0.1, np.nan, "0.2", True])
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(InputError, match=name):
        Dereverberator(RATE, **{name: value})


def test_no_bin_falls_below_the_limit_whatever_its_phase():
    dried, mixture = np.random.default_rng(0).standard_normal((2, 50, 514), "f4").view("c8")
    kept = (limit_attenuation(dried, mixture, 12) / mixture).real
    assert kept.min() == pytest.approx(10 ** (-12 / 20), rel=1e-3)
    assert np.allclose(limit_attenuation(mixture, mixture, 12), mixture)


@pytest.mark.parametrize("method", list(METHODS))
def test_a_limit_of_0_returns_the_input(mixture, method):
    options = {"weights": random_bandnets(), "max_attenuation_db": 0}
    assert np.array_equal(dereverberate(mixture, 22_050, method, **options), mixture)


@pytest.mark.parametrize("rate", [RATE, 44_100])
@pytest.mark.parametrize(("gain", "live"), [(-1, True), (0, False)])
def test_what_a_method_erases_comes_back_at_the_limit(mixture, rate, gain, live, monkeypatch):
    register_stft_method(monkeypatch, lambda frames: gain * frames, live=live)
    audio = soxr.resample(mixture, RATE, rate)
    assert (
        measure_error_db(dereverberate(audio, rate, "toy", max_attenuation_db=20), audio / 10) < -60
    )
