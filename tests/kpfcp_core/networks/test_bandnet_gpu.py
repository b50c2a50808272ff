"""The GPU's kernels equal BandNet's definition. Without a GPU, Triton's interpreter runs them."""

import os

import numpy as np
import pytest
import torch

from kpfcp_core.networks.bandnet import mixer
from kpfcp_core.networks.bandnet.design import BandNetConfig
from kpfcp_core.networks.bandnet.model import BandNet, detach_state

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
TOLERANCE = 0.1 if DEVICE == "cuda" else 1e-3  # A GPU computes in bfloat16.
STEPS = 32 if DEVICE == "cuda" else 2
if DEVICE == "cpu":
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this when a kernel is defined.


def draw_batch(batch, frames, rng):
    def draw_spectra(count):
        return rng.standard_normal((batch, count, 2 * 257), np.float32).view(np.complex64)

    level = rng.uniform(0.5, 2, (batch, frames)).astype(np.float32)
    keep = rng.dirichlet(np.ones(4), batch).astype(np.float32)
    return draw_spectra(frames + 5), draw_spectra(frames), level, keep, draw_spectra(frames)


def estimate_by_definition(network, mixture, tail, level, keep, state):
    offline = network.design.offline
    candidates = [mixer.stack_candidates(*x, offline) for x in zip(mixture, tail, strict=True)]
    features = [mixer.extract_features(*x) for x in zip(candidates, level, strict=True)]
    features, candidates, keep = (
        torch.tensor(np.stack(x), device=DEVICE) for x in (features, candidates, keep)
    )
    controls = torch.view_as_complex(network(features, keep, state).unflatten(3, (-1, 2)))
    return torch.nn.functional.pad(mixer.combine(torch, controls, candidates), (0, 1))


def relative_error(result, expected):
    return float((result - expected).detach().norm() / expected.detach().norm())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "batches"),
    [(BandNetConfig(48, 2, 2, offline=True), 1), (BandNetConfig(16, 1, 1), 2)],
)
def test_the_estimate_and_every_gradient_equal_the_definitions(design, batches):
    pytest.importorskip("triton")
    from kpfcp_core.networks.bandnet.gpu.network import GpuBandNet

    torch.manual_seed(0)
    rng, network = np.random.default_rng(0), BandNet(design).to(DEVICE).train(DEVICE == "cuda")
    for parameter in network.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    fast, state = GpuBandNet(network, 2), {}
    continues = torch.tensor([True, False], device=DEVICE)
    for _ in range(batches):
        mixture, tail, level, keep, target = draw_batch(2, STEPS * design.stride, rng)
        state = detach_state(state, continues)
        state.pop("pending", None)  # Only the recurrent layers' state goes on to another scene.
        expected = estimate_by_definition(network, mixture, tail, level, keep, state)
        arrays = (*(x[..., None].view(np.float32) for x in (mixture, tail)), level, keep)
        result = fast.estimate(*(torch.tensor(x, device=DEVICE) for x in arrays), continues)
        assert relative_error(result, expected) < TOLERANCE / 10
    names, parameters = zip(*network.named_parameters(), strict=True)
    target = torch.tensor(target, device=DEVICE)
    gradients = [
        torch.autograd.grad((x - target).abs().square().sum(), parameters)
        for x in (result, expected)
    ]
    for name, gradient, expected_gradient in zip(names, *gradients, strict=True):
        assert relative_error(gradient, expected_gradient) < TOLERANCE, name
