import threading
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kpfcp_core import FilterSettings, InputError, KroneckerFCP, OnlineFCP
from kpfcp_core.filters.reference import ReferenceKroneckerFCP, ReferenceOnlineFCP
from kpfcp_core.filters.rls import Rls
from kpfcp_core.filters.weight import PaperWeight
from kpfcp_core.legacy.refiner.tail import TailCanceller
from kpfcp_core.native import LANES, kernels
from tests.support import measure_error_db

VECTORS = {
    "kp_9_9_3": FilterSettings(order=3),
    "kp_9_9_4": FilterSettings(),
    "kp_9_9_5": FilterSettings(order=5),
    "kp_8_3_2": FilterSettings(8, 3, 2),
    "kp_9_9_4_tuned": FilterSettings(forgetting=0.99, weight_floor=1e-3, initial_inverse=100),
}


def make_spectra(frames, bins, seed=0):
    """Return a mixture of a direct path, its echo and some noise, and that direct path."""
    noise = np.random.default_rng(seed).standard_normal((2, frames, 2 * bins), np.float32)
    direct, other = noise.view(np.complex64)
    return direct + 0.5 * np.roll(direct, 4, 0) + 0.1 * other, direct


@pytest.mark.parametrize("name", [*VECTORS, "fcp"])
def test_both_versions_match_the_expected_values(shared, isa, name):
    expected = np.load(shared / "vectors" / "filters.npz")
    if name == "fcp":
        filters = [OnlineFCP(19), ReferenceOnlineFCP(19, FilterSettings())]
    else:
        filters = [
            KroneckerFCP(19, **asdict(VECTORS[name])),
            ReferenceKroneckerFCP(19, VECTORS[name]),
        ]
    for each in filters:
        assert (
            measure_error_db(each.process(expected["mixture"], expected["direct"]), expected[name])
            < -60
        )


def test_reference_is_the_printed_recursion():
    mixture, direct = (x.astype(complex) for x in make_spectra(40, 1))
    weight = PaperWeight(1, 0.01).process(mixture)[:, 0]
    g, inverse, s, wanted = np.eye(6, dtype=complex)[0], np.eye(6), np.zeros(6), []
    for y, now, lam in zip(mixture[:, 0], direct[:, 0], weight, strict=True):
        s = np.r_[now, s[:-1]]
        gain = inverse @ s / (0.95 * lam + s.conj() @ inverse @ s)
        inverse = (inverse - np.outer(gain, s.conj() @ inverse)) / 0.95
        g = g + gain * np.conj(y - g.conj() @ s)
        wanted.append(now + y - g.conj() @ s)
    got = ReferenceOnlineFCP(1, FilterSettings(6, 1)).process(mixture, direct)
    assert measure_error_db(got[:, 0], np.array(wanted)) < -150


@st.composite
def any_settings(draw):
    k1, k2 = draw(st.integers(1, 7)), draw(st.integers(1, 7))
    forgetting = st.sampled_from([0.8, 0.95, 1.0])
    return FilterSettings(
        k1,
        k2,
        draw(st.integers(1, min(k1, k2))),
        (draw(forgetting), draw(forgetting)),
        draw(st.sampled_from([1e-4, 0.01, 10])),
        draw(st.sampled_from([1e-6, 1, 100])),
    )


@pytest.mark.parametrize("name", list(LANES))
@given(settings=any_settings(), bins=st.integers(1, 37), scale=st.sampled_from([1e-5, 1, 1e6]))
def test_kernels_match_the_references(name, settings, bins, scale):
    mixture, direct = ((scale * x)[::2, ::-1] for x in make_spectra(40, bins))  # They are strided.
    rest = (settings.forgetting, settings.weight_floor, settings.initial_inverse)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KPFCP_ISA", name)
        fast = [KroneckerFCP(bins, **asdict(settings)), OnlineFCP(bins, settings.taps, *rest)]
    for kernel, slow in zip(fast, [ReferenceKroneckerFCP, ReferenceOnlineFCP], strict=True):
        wanted = slow(bins, settings).process(mixture, direct)
        assert measure_error_db(kernel.process(mixture, direct), wanted) < -60


@pytest.mark.parametrize("kind", [KroneckerFCP, OnlineFCP])
@given(cuts=st.lists(st.integers(0, 100), max_size=6))
def test_chunking_changes_no_bit(kind, cuts):
    mixture, direct = make_spectra(100, 11)
    live = kind(11)
    pieces = zip(np.split(mixture, sorted(cuts)), np.split(direct, sorted(cuts)), strict=True)
    got = np.concatenate([live.process(*piece) for piece in pieces])
    assert got.tobytes() == kind(11).process(mixture, direct).tobytes()


@given(
    forgetting=st.sampled_from([1e-6, 0.3, 1.0]),
    floor=st.sampled_from([0, 1e6]),
    inverse=st.sampled_from([1e-20, 1e12]),
    scale=st.sampled_from([0, 1e-25, 1, 1e12]),
)
def test_extreme_settings_stay_finite(forgetting, floor, inverse, scale):
    mixture, direct = (scale * x for x in make_spectra(60, 5))
    for each in (KroneckerFCP(5, 9, 9, 4, forgetting, floor, inverse), OnlineFCP(5, 9, forgetting)):
        assert np.isfinite(each.process(mixture, direct)).all()


@pytest.mark.parametrize(
    "options",
    [{"order": 10}, {"k1": 0}, {"k2": 2.5}, {"forgetting": 1.1}, {"forgetting": (0.9, 0.9, 0.9)},
     {"weight_floor": -1}, {"initial_inverse": 0}, {"num_bins": 0}, {"k1": 100, "k2": 100}],
)  # fmt: skip
def test_bad_settings_are_refused(options):
    with pytest.raises(InputError):
        KroneckerFCP(**{"num_bins": 5} | options)


def test_bad_spectra_are_refused_and_leave_the_state_alone():
    mixture, direct = make_spectra(10, 5)
    live = KroneckerFCP(5)
    for bad in [(mixture.T, direct.T), (mixture, direct[:5]), (mixture * np.nan, direct)]:
        with pytest.raises(InputError):
            live.process(*bad)
    assert np.array_equal(live.process(mixture, direct), KroneckerFCP(5).process(mixture, direct))


def test_the_kernel_checks_its_buffers():
    mixture, direct = make_spectra(4, 5)
    weight = np.ones((4, 5), np.float32)
    rls = Rls(5, FilterSettings(), kronecker=True)
    for bad in [
        (mixture, direct[:3], weight),
        (mixture, direct.astype(complex), weight),
        (mixture, np.asfortranarray(direct), weight),
        (np.tile(mixture, 9), np.tile(direct, 9), np.tile(weight, 9)),  # These have too many bins.
    ]:
        with pytest.raises((ValueError, TypeError)):
            rls.process(*bad)
    with pytest.raises(ValueError, match="not supported"):
        kernels.count_state_vectors(2**30, 2**30, 1)


def test_the_kernel_releases_the_gil_and_restores_denormals():
    mixture, direct = make_spectra(1500, 64)
    rls, weight = Rls(64, FilterSettings(), kronecker=False), np.ones((1500, 64), np.float32)
    worker = threading.Thread(target=rls.process, args=(mixture, direct, weight))
    worker.start()
    states = set()
    while worker.is_alive():
        states.add(rls._state[:, 0].tobytes())
    assert len(states) > 3  # This thread saw the state change midway.
    OnlineFCP(64).process(mixture[:2], direct[:2])
    assert np.float32(1e-38) * np.float32(0.25) > 0


def test_the_tail_canceller_learns_an_echo_and_holds_it_through_hours_and_silence():
    mixture, direct = make_spectra(25_000, 8)
    tail, level = TailCanceller(8), np.ones(25_000, np.float32)
    errors = [measure_error_db(tail.process(mixture, direct, level), direct) for _ in range(20)]
    assert errors[0] < measure_error_db(mixture, direct) - 10
    assert errors[-1] < errors[1] + 0.2
    for _ in range(4):
        tail.process(0 * mixture, 0 * direct, level)
    after = tail.process(mixture[:100], direct[:100], level[:100])
    assert measure_error_db(after, direct[:100]) < measure_error_db(mixture, direct) - 2


@pytest.mark.parametrize("kronecker", [False, True])
def test_a_frame_that_is_not_adapted_to_is_one_of_no_importance(kronecker, isa):
    rng, settings = np.random.default_rng(0), FilterSettings(4, 3, 2, forgetting=1.0)
    target, source = rng.standard_normal((2, 60, 22), np.float32).view(np.complex64)
    weight = np.ones(target.shape, np.float32)
    got = Rls(11, settings, kronecker=kronecker, update_interval=3).process(target, source, weight)
    weight[np.arange(len(weight)) % 3 != 2] = 1e15  # The error is divided by this.
    wanted = Rls(11, settings, kronecker=kronecker).process(target, source, weight)
    assert measure_error_db(got, wanted) < -80
    with pytest.raises(ValueError, match="not supported"):
        Rls(11, settings, kronecker=kronecker, update_interval=0).process(target, source, weight)
