"""A user's model in the library: as a method, and as the estimator before a filter."""

import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from kpfcp_core import (
    Dereverberator,
    FilterSettings,
    InputError,
    KroneckerFCP,
    OnlineFCP,
    dereverberate,
    istft,
    stft,
)
from kpfcp_core.user_models import onnx_model, open_model
from tests.onnx_models import write_gain_model
from tests.support import RATE, measure_error_db
from tests.user_modules import write_module

pytestmark = pytest.mark.usefixtures("user_folder")

MODELS = """
import numpy as np
calls = []

def half(audio, sample_rate):
    calls.append((audio.shape, audio.dtype, sample_rate))
    audio *= 0.5
    return audio

class Narrow:
    sample_rate, max_seconds = 8000, 0.5
    def __call__(self, audio, rate):
        return half(audio, rate)

def smooth(audio, sample_rate):
    calls.append(len(audio))
    return np.convolve(audio, np.hanning(201) / 100, "same")
smooth.max_seconds = 0.25

def alternate(audio, sample_rate):
    calls.append(None)
    return audio * (len(calls) % 2)
alternate.max_seconds = 0.25

def on_device(audio, sample_rate, device):
    calls.append(device)
    return audio
"""


@pytest.fixture
def calls(user_folder):
    write_module("mine", MODELS)
    open_model("python:mine:half")
    return sys.modules["mine"].calls


def make_noise(*shape):
    return np.random.default_rng(0).normal(0, 0.1, shape).astype(np.float32)


def test_it_gets_each_channel_at_the_recordings_rate_and_cannot_change_the_input(calls):
    audio = make_noise(5000, 2)
    assert np.array_equal(dereverberate(audio, 44_100, "python:mine:half"), make_noise(5000, 2) / 2)
    assert np.array_equal(audio, make_noise(5000, 2))
    assert calls == [((5000,), np.float32, 44_100)] * 2


def test_it_gets_its_own_rate_and_never_more_than_its_longest_input(calls):
    audio = np.float32(np.sin(np.arange(60_001) * 0.05) * np.hanning(60_001))
    assert measure_error_db(dereverberate(audio, 48_000, "python:mine:Narrow"), audio / 2) < -60
    assert set(calls) == {((4000,), np.dtype("float32"), 8000)}


@pytest.mark.parametrize("count", [0, 1, 3999, 4000, 4001, 6000, 6001, 20_011])
@pytest.mark.parametrize("name", ["half", "Narrow"])
def test_any_length_comes_back_and_chunks_do_not_matter(calls, name, count):
    audio, live = make_noise(count), Dereverberator(RATE, 1, f"python:mine:{name}")
    parts = [live.process(audio[start : start + 777]) for start in range(0, count, 777)]
    assert count - sum(map(len, parts)) <= live.latency
    whole = dereverberate(audio, RATE, f"python:mine:{name}")
    assert whole.shape == audio.shape
    assert np.array_equal(np.concatenate([*parts, live.flush()]), whole)


def test_windows_leave_no_seam(calls):
    audio = make_noise(2 * RATE)
    whole = np.convolve(audio, np.hanning(201) / 100, "same")
    assert np.allclose(dereverberate(audio, RATE, "python:mine:smooth"), whole, atol=1e-6)
    assert max(calls) == RATE // 4
    gains = dereverberate(np.ones(RATE), RATE, "python:mine:alternate")
    assert np.ptp(gains) == 1 and np.abs(np.diff(gains)).max() < 0.01


@pytest.mark.parametrize(
    "options",
    [{"method": "python:mine:smooth"}, {"method": "fcp", "estimator": "python:mine:Narrow"}],
)
def test_memory_is_flat(calls, options):
    live = Dereverberator(RATE, settings=FilterSettings(1, 1), **options)
    second, held = make_noise(RATE), []
    tracemalloc.start()
    for _ in range(2):
        for _ in range(10):
            live.process(second)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 3 * second.nbytes


def test_the_attenuation_is_limited(calls):
    write_module("mute", "def run(audio, rate): return 0 * audio")
    audio = make_noise(RATE)
    out = dereverberate(audio, RATE, "python:mute:run", max_attenuation_db=20)
    assert measure_error_db(out, audio / 10) < -80


def test_it_gets_a_device_that_torch_does_not_know(calls):
    dereverberate(make_noise(99), RATE, "python:mine:on_device", device="tpu:3")
    dereverberate(make_noise(99), RATE, "fcp", estimator="python:mine:on_device", device="tpu:4")
    assert calls == ["tpu:3", "tpu:4"]


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        ("audio[:-1]", "wrong length: 99 samples for 100"),
        ("audio[None]", r"shape \(1, 100\), not \(100,\)"),
        ("audio * float('nan')", "NaN or infinite"),
        ("audio.astype('int16')", "int16, not floats"),
        ("None", "NoneType"),
        ("audio, rate", "tuple"),
        ("1 / 0", "ZeroDivisionError: division by zero"),
        ("__import__('sys').exit(0)", "SystemExit"),
    ],
)
def test_a_bad_result_is_refused_with_its_cause(result, cause):
    write_module("mine", f"def run(audio, rate): return {result}")
    with pytest.raises(InputError, match=f"python:mine:run failed: .*{cause}"):
        dereverberate(make_noise(100), RATE, "python:mine:run")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("def run(audio): pass", r"cannot call python:mine:run\(audio, sample_rate\)"),
        ("def run(a, r): pass\nrun.sample_rate = 16", "states a sample_rate"),
        ("def run(a, r): pass\nrun.max_seconds = 0", "states a max_seconds"),
        ("def run(a, r): pass\nrun.max_seconds = 'long'", "states a max_seconds"),
    ],
)
def test_a_model_that_could_never_run_is_refused_at_once(source, cause):
    write_module("mine", source)
    with pytest.raises(InputError, match=cause):
        Dereverberator(RATE, 1, "python:mine:run")


def test_an_entry_point_is_a_method_and_cannot_replace_one_of_ours(calls, user_folder):
    (about := user_folder / "site/plug-1.dist-info").mkdir(parents=True)
    (about / "METADATA").write_text("Name: plug\nVersion: 1\n")
    (about / "entry_points.txt").write_text(
        "[kpfcp.methods]\nmy-half = mine:half\nobserved = mine:half\nbroken = absent:x\n"
        "spec = tests.toy_methods:HALVER\n"
    )
    sys.path.append(str(about.parent))
    audio = make_noise(2400)
    assert np.array_equal(dereverberate(audio, RATE, "my-half"), audio / 2)
    assert np.array_equal(dereverberate(audio, 24_000, "spec"), audio / 2)
    assert np.array_equal(dereverberate(audio, RATE, "observed"), audio)
    for name, message in [("broken", "No module named 'absent'"), ("other", "one of .*my-half")]:
        with pytest.raises(InputError, match=message):
            Dereverberator(RATE, 1, name)


@pytest.mark.parametrize("shape", [(1, "n"), ("n",), ("batch", "n"), (1, 3000), (9000,)])
def test_onnx_takes_either_shape_and_a_fixed_length(shape):
    name, audio = write_gain_model(Path("a b/m:1.onnx"), 0.25, shape), make_noise(8000, 2)
    assert np.allclose(dereverberate(audio, 22_050, name), audio / 4, atol=1e-7)


def test_onnx_states_its_limits_in_its_metadata():
    model = open_model(write_gain_model(Path("m.onnx"), sample_rate=8000, max_seconds=1.5))
    assert (model.load("cpu").sample_rate, model.load("cpu").count_window(8000)) == (8000, 12_000)


def test_onnx_that_cannot_run_is_refused_at_once():
    Path("text.onnx").write_text("not a model")
    for name, device, cause in [
        ("onnx:", "cpu", "names no file"),
        ("onnx:gone.onnx", "cpu", "gone.onnx: No such file"),
        ("onnx:text.onnx", "cpu", "cannot load onnx:text.onnx: .*[Pp]rotobuf"),
        (write_gain_model(Path("a.onnx"), outputs=2), "cpu", "2 outputs"),
        (write_gain_model(Path("b.onnx"), shape=(1, 257, "n")), "cpu", "has the shape"),
        (write_gain_model(Path("c.onnx")), "tpu", "cannot use the device 'tpu'"),
    ]:
        with pytest.raises(InputError, match=cause):
            Dereverberator(RATE, 1, name, device=device)


def test_onnx_carries_its_external_data_unless_it_is_large(monkeypatch):
    def open_with(gain):
        model = open_model(write_gain_model(Path("net/m.onnx"), gain, external=True))
        onnx_model._SESSIONS.clear()  # as on a worker
        return model

    small = open_with(0.25)
    monkeypatch.setattr(onnx_model, "MAX_CARRIED_BYTES", 0)
    large = open_with(0.75)
    assert small.fingerprint != large.fingerprint and not large.files
    for model, gain in [(small, 0.25), (large, 0.75)]:
        assert model.load("cpu").run(np.ones(1, np.float32), RATE) == gain
    open_with(0.5)
    with pytest.raises(InputError, match="another model on a worker"):
        large.load("cpu")
    Path("net/m.data").unlink()
    with pytest.raises(InputError, match=r"on a worker, .*m\.data"):
        large.load("cpu")


@pytest.mark.parametrize(("method", "kind"), [("kpfcp", KroneckerFCP), ("fcp", OnlineFCP)])
def test_an_estimator_equals_the_filter_on_the_public_stft(calls, mixture, method, kind):
    audio = mixture[: RATE // 2]
    estimate = dereverberate(audio, RATE, "python:mine:smooth")
    expected = istft(kind(257).process(stft(audio), stft(estimate)), len(audio))
    assert np.array_equal(
        dereverberate(audio, RATE, method, estimator="python:mine:smooth"), expected
    )


def test_an_estimator_takes_any_rate_and_channel(calls):
    audio = make_noise(11_111, 2)
    for method, rate in [("kpfcp:1", 44_100), ("fcp-offline", 22_050)]:
        options = {"method": method, "estimator": "python:mine:Narrow"}
        both = dereverberate(audio, rate, **options)
        assert both.shape == audio.shape and np.isfinite(both).all()
        assert np.array_equal(dereverberate(audio, rate, channel=1, **options), both[:, 1])


def test_an_estimator_needs_a_filter_and_a_model(calls):
    with pytest.raises(InputError, match="kpfcp, fcp, fcp-offline, not refined"):
        Dereverberator(RATE, estimator="python:mine:half")
    with pytest.raises(InputError, match="unknown model 'wpe'"):
        Dereverberator(RATE, 1, "kpfcp", estimator="wpe")


@pytest.mark.parametrize("count", [0, 1, 128, 1000])
def test_the_public_stft_is_inverted(count):
    audio = make_noise(count)
    assert np.allclose(istft(stft(audio.astype(float)), count), audio, atol=1e-6)
    for bad in (
        lambda: stft(audio[:, None]),
        lambda: istft(stft(audio).T),
        lambda: istft(stft(audio), count + 128),
    ):
        with pytest.raises(InputError):
            bad()
