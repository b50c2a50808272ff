import numpy as np
import pytest
from scipy.signal import fftconvolve

from kpfcp_core import InputError
from kpfcp_core.acoustics.mixing import mix
from kpfcp_core.acoustics.rooms import check_ranges, draw_room, measured_response, simulate_response
from kpfcp_core.settings import RoomRanges
from tests.support import RATE, simulate_room


@pytest.mark.parametrize("t60_s", [0.3, 0.45, 0.6, 0.8])
def test_rooms_are_the_papers_and_decay_as_asked(t60_s):
    drawn = draw_room(RoomRanges(), t60_s, np.random.default_rng(round(100 * t60_s)))
    assert drawn.microphone_m[:2] == (drawn.size_m[0] / 2, drawn.size_m[1] / 2)
    assert 0.5 <= drawn.distance_m <= 2
    response = simulate_response(drawn)
    decay_db = 10 * np.log10(np.cumsum(np.square(response.full[::-1], dtype=float))[::-1] + 1e-30)
    span = np.flatnonzero((decay_db < decay_db[0] - 5) & (decay_db > decay_db[0] - 35))
    assert -60 / np.polyfit(span / RATE, decay_db[span], 1)[0] == pytest.approx(t60_s, rel=0.05)
    peak = response.direct.argmax()
    assert peak == pytest.approx(40 + drawn.distance_m / 343 * RATE, abs=1)
    assert response.full[peak] == pytest.approx(response.direct[peak], rel=0.03)


@pytest.mark.parametrize(
    ("ranges", "t60_s", "message"),
    [
        (RoomRanges(), 0.05, "absorb everything"),
        (RoomRanges(), 9, "orders of reflection"),
        (RoomRanges(distance_m=(1, 4)), 0.4, "does not fit"),
        (RoomRanges(height_m=(1, 3)), 0.4, "does not fit"),
    ],
)
def test_impossible_rooms_are_refused(ranges, t60_s, message):
    with pytest.raises(InputError, match=message):
        check_ranges(ranges, t60_s, t60_s)


@pytest.mark.parametrize("gain", [0.1, 50])
def test_a_mixture_has_its_snr_one_gain_and_headroom(clean, gain):
    noise = np.random.default_rng(0).standard_normal(len(clean))
    mixture, direct = mix(gain * clean, simulate_room(0.5), noise, 20)
    wet, dry = (
        fftconvolve(clean, h)[: len(clean)]
        for h in (simulate_room(0.5).full, simulate_room(0.5).direct)
    )
    wet *= direct @ dry / (dry @ dry)
    assert 20 * np.log10(wet.std() / (mixture - wet).std()) == pytest.approx(20, abs=0.05)
    assert max(np.abs(mixture).max(), np.abs(direct).max()) < 1


def test_a_measured_direct_path_is_the_first_strong_peak():
    response = np.zeros(2000, np.float32)
    response[[20, 100, 400]] = 0.01, -0.7, 1
    assert np.flatnonzero(measured_response(response).direct).tolist() == [100]
