"""The kernel that runs DNSMOS equals a plain convolution, and the network equals its ONNX file."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from kpfcp_core.metrics import dnsmos
from kpfcp_core.metrics.dnsmos_network import DnsmosNetwork, convolve


@pytest.mark.parametrize(
    "shape", [(1, 1, 1, 32), (2, 5, 1, 128), (7, 4, 128, 64), (4, 3, 99, 96), (3, 9, 32, 32)]
)
@pytest.mark.parametrize("density", [0, 0.1, 1])
def test_the_kernel_equals_a_plain_convolution(isa, shape, density):
    rng, (*size, inputs, outputs) = np.random.default_rng(0), shape
    x, weights, bias = (
        rng.standard_normal(dims, np.float32)
        for dims in ((*size, inputs), (3, 3, inputs, outputs), outputs)
    )
    x *= rng.random(x.shape) < density
    patches = sliding_window_view(np.pad(x, ((1, 1), (1, 1), (0, 0))), (3, 3), (0, 1))
    expected = np.maximum(np.einsum("rcikl,klio->rco", patches, weights) + bias, 0)
    np.testing.assert_allclose(convolve(x, weights, bias), expected, atol=2e-4)


@pytest.mark.parametrize(("inputs", "outputs"), [(2, 32), (1, 16)])
def test_the_kernel_refuses_other_shapes(inputs, outputs):
    x, weights, bias = (
        np.zeros(x, np.float32) for x in ((2, 2, 1), (3, 3, inputs, outputs), outputs)
    )
    with pytest.raises(ValueError, match=r"wrong size|not supported"):
        convolve(x, weights, bias)


@pytest.mark.skipif(not dnsmos.DNSMOS.is_installed, reason="the extra `mos` is not installed")
def test_the_network_equals_onnx_runtime_which_runs_any_other_file(mixture, monkeypatch):
    window = np.resize(mixture, dnsmos.WINDOW_SAMPLES).astype(np.float32)
    window[30_000:50_000] = 0
    ours = dnsmos._load_model.__wrapped__()
    monkeypatch.setattr(dnsmos, "MODEL_SHA256", "another")
    theirs = dnsmos._load_model.__wrapped__()
    assert isinstance(ours, DnsmosNetwork) and not isinstance(theirs, DnsmosNetwork)
    np.testing.assert_allclose(ours(window), theirs(window), atol=1e-4)
