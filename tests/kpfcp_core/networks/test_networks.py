import copy

import numpy as np
import pytest
import torch

from kpfcp_core.legacy.refiner.model import Refiner
from kpfcp_core.legacy.refiner.network import start_refiner
from kpfcp_core.legacy.refiner.shapes import REFINER_SHAPES
from kpfcp_core.native import LANES
from kpfcp_core.networks.gtcrn.model import GTCRN
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.networks.shapes import GTCRN_SHAPES
from kpfcp_core.training.checkpoint import copy_tensors
from kpfcp_core.weights import Weights, load_weights
from tests.support import measure_error_db

START = {"gtcrn": Networks.start_gtcrn, "refiner": start_refiner}


def randomise(network, seed):
    """Random values everywhere, the batch norms' statistics and the zeroed last layer included."""
    generator = torch.Generator().manual_seed(seed)
    for name, value in network.state_dict().items():
        if value.is_floating_point():
            noise = 0.1 * torch.randn(value.shape, generator=generator)
            value.copy_(value * noise.exp() if "running_var" in name else value + noise)
    return network


def random_weights(seed):
    torch.manual_seed(seed)
    return Weights(copy_tensors(randomise(GTCRN(), seed)), copy_tensors(randomise(Refiner(), seed)))


def make_frames(network, count=40):
    rng = np.random.default_rng(1)
    if network == "refiner":
        return rng.standard_normal((count, 257, 12), np.float32)
    return rng.standard_normal((count, 514), np.float32).view(np.complex64)


def test_sizes():
    sizes = [sum(p.numel() for p in kind().parameters()) for kind in (GTCRN, Refiner)]
    assert sizes[0] == 23_669
    assert sum(sizes) < 100_000
    for kind, shapes in [(GTCRN, GTCRN_SHAPES), (Refiner, REFINER_SHAPES)]:
        assert {k: v.shape for k, v in copy_tensors(kind()).items() if v.ndim} == shapes


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_matches_the_authors_model(shared, backend):
    path = shared / "vectors" / "gtcrn.npz"
    found = np.load(path)
    got = Networks(load_weights(path), backend).start_gtcrn()(found["input"].astype(np.complex64))
    assert measure_error_db(got, found["output"]) < -90


@pytest.mark.parametrize("network", ["gtcrn", "refiner"])
@pytest.mark.parametrize("isa", list(LANES))
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_native_matches_torch_for_any_weights(network, isa, seed, monkeypatch):
    monkeypatch.setenv("KPFCP_ISA", isa)
    weights, frames = random_weights(seed), make_frames(network)
    native, defined = (START[network](Networks(weights, x))(frames) for x in ("native", "torch"))
    assert np.abs(native - defined).max() < 1e-4
    assert np.abs(defined).max() > 0.1


@pytest.mark.parametrize("network", ["gtcrn", "refiner"])
@pytest.mark.parametrize("backend", ["native", "torch"])
def test_state_carries_over_so_nothing_looks_ahead(network, backend):
    networks, frames = Networks(random_weights(0), backend), make_frames(network)
    live = START[network](networks)
    got = np.concatenate([live(part) for part in np.split(frames, [1, 2, 5, 23])])
    assert np.abs(got - START[network](networks)(frames)).max() <= (
        0 if backend == "native" else 1e-4
    )


@pytest.mark.parametrize(("kind", "shape"), [(GTCRN, (2, 15, 2, 257)), (Refiner, (2, 9, 257, 12))])
@pytest.mark.parametrize("isa", list(LANES))
def test_training_kernels_give_torchs_own_gradients(kind, shape, isa, monkeypatch):
    monkeypatch.setenv("KPFCP_ISA", isa)
    torch.manual_seed(0)
    fused, x = randomise(kind(), 0), torch.randn(shape)
    plain = copy.deepcopy(fused).double()  # the kernels take only float32
    results = []
    for network, given in [(fused, x), (plain, x.double())]:
        out = network(given)
        gradients = torch.autograd.grad(out.sin().sum(), list(network.parameters()))
        results.append([out.detach(), *gradients, *(b for b in network.buffers() if b.ndim)])
    for got, wanted in zip(*results, strict=True):
        assert (got - wanted).norm() < 5e-3 * wanted.norm() + 0.02
