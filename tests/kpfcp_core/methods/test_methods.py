"""What the methods do to a room. With an exact estimate, no weights have a say."""

import re
from unittest import mock

import numpy as np
import pytest
import soundfile as sf
from scipy.signal import correlate

from kpfcp_core import dereverberate
from kpfcp_core.dsp.stft import stft
from kpfcp_core.metrics import fwsnr, pesq
from kpfcp_core.networks.prepared import Networks
from tests.support import CLIPS, RATE, ROOT, measure_error_db, reverberate


def run_with_oracle_estimate(mixture, direct, method):
    """Return the method's output if GTCRN were perfect."""
    masks = iter(stft(direct.astype("f4")) / (stft(mixture.astype("f4")) + 1e-20))

    def perfect(frames):
        return frames * [next(masks) for _ in frames]

    with mock.patch.object(Networks, "start_gtcrn", lambda _: perfect):
        return dereverberate(mixture, RATE, method)


def measure_mean_gains(dry):
    """Measure the mean gains in PESQ and FWSNR over the bundled clips."""
    gains = []
    for clip in CLIPS.iterdir():
        mixture, direct = reverberate(sf.read(clip)[0])
        out = dry(mixture, direct)
        gains.append([x(direct, out, RATE) - x(direct, mixture, RATE) for x in (pesq, fwsnr)])
    return np.mean(gains, axis=0)


def test_a_perfect_network_gives_the_direct_path(pair):
    assert measure_error_db(run_with_oracle_estimate(*pair, "gtcrn"), pair[1]) < -80


@pytest.mark.parametrize("method", ["kpfcp", "kpfcp:5", "fcp", "fcp-offline"])
def test_methods_dry_the_speech(method):
    gains = measure_mean_gains(lambda *pair: run_with_oracle_estimate(*pair, method))
    assert (gains > [0.25, 8]).all()


@pytest.mark.parametrize("method", ["refined", "gtcrn"])
def test_the_shipped_networks_dry_the_speech(method):
    assert (
        measure_mean_gains(lambda mixture, _: dereverberate(mixture, RATE, method)) > [0.05, 1]
    ).all()


@pytest.mark.parametrize(("method", "column"), [("refined", 1), ("refined-offline", 2)])
def test_the_shipped_chains_reach_most_of_their_documented_gain(method, column):
    section = (ROOT / "docs/results.md").read_text().partition("rooms, both chains\n")[2]
    documented = []
    for metric in ("PESQ", "FWSNR"):
        row = re.search(rf"^\| {metric}[^|]*\|(.*)\|$", section, re.M)[1].split("|")
        documented.append(float(row[column]) - float(row[0]))
    gains = measure_mean_gains(lambda x, _: dereverberate(x, RATE, method, keep_room_s=0))
    assert documented[0] > 0.9
    assert (gains > 0.75 * np.array(documented)).all()


@pytest.mark.parametrize(("method", "left"), [("wpe", 0.3), ("awpe", 0.3), ("fcp-offline", 1e-3)])
def test_baselines_remove_an_echo(method, left):
    rng = np.random.default_rng(0)
    bursts = 0.1 * rng.standard_normal(3 * RATE) * np.repeat(rng.random(150) ** 4, 320)
    echoed = bursts + 0.5 * np.pad(bursts, (768, 0))[:-768]
    dry = run_with_oracle_estimate(echoed, bursts, method)
    before, after = (correlate(x - bursts, bursts)[len(x) - 1 + 768] for x in (echoed, dry))
    assert abs(after) < left * before


def test_the_offline_filter_is_not_fitted_to_the_noise_before_the_first_word(clean):
    mixture, direct = reverberate(np.pad(clean, (RATE, 0)))
    assert measure_error_db(run_with_oracle_estimate(mixture, direct, "fcp-offline"), direct) < -20
