"""Neither a DC offset nor the level changes what the refined chains give."""

import numpy as np
import pytest
import soxr

from kpfcp_core import FilterSettings, dereverberate
from kpfcp_core.engine import AnalysisStage, EnhanceStage
from kpfcp_core.methods.registry import configure_method
from kpfcp_core.settings import Drying
from kpfcp_core.weights import load_weights
from tests.support import RATE, measure_error_db


@pytest.mark.parametrize("method", ["refined", "refined-offline"])
@pytest.mark.parametrize(("rate", "array"), [(8000, False), (RATE, True), (44_100, False)])
def test_an_offset_and_a_level_above_full_scale_change_nothing(mixture, method, rate, array):
    first = soxr.resample(mixture[: 2 * RATE], RATE, rate) * (0.003 / mixture.std())
    hiss = 1e-4 * np.random.default_rng(0).standard_normal((len(first), 2))
    quiet = (np.stack([first, np.roll(first, 2)], 1) + hiss)[:, : 1 + array]
    plain, offset, loud = (
        dereverberate(x, rate, method, array=array, channel=0)
        for x in (quiet, quiet + [0.02, -0.01][: 1 + array], 1e7 * quiet)
    )
    assert measure_error_db(offset, plain) < -30
    assert measure_error_db(loud / 1e7, plain) < -30


def test_methods_that_share_the_analysis_give_what_each_gives_alone(mixture):
    audio, names = mixture[:RATE, None] + np.float32(0.02), ["refined", "kpfcp", "observed"]
    configs = [configure_method(x, load_weights(), FilterSettings(), Drying()) for x in names]
    (block,) = AnalysisStage(configs, RATE, 1, None).process(audio, last=True)
    for name, config in zip(names, configs, strict=True):
        shared = EnhanceStage(config, RATE, 1, None).process(block)
        assert np.array_equal(shared, dereverberate(audio, RATE, name))
    assert np.array_equal(shared, audio)
